"""Applies `--lost-when`, which marks rows of a table as lost packets, and warns of losses that no option names."""

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from timely_env.experiments.fitting.logs.column_kinds import column_kind
from timely_env.experiments.fitting.logs.column_lookup import pick_column
from timely_env.experiments.fitting.logs.column_names import OUTCOME, SEQUENCE, TIME, fold, has_word
from timely_env.experiments.fitting.logs.numbers import coerce_numbers, first_numbers
from timely_env.experiments.fitting.logs.reading import Reading, listed
from timely_env.experiments.fitting.logs.row_filter import MAX_LABELS
from timely_env.experiments.fitting.logs.send_times import holds_unix_times
from timely_env.experiments.fitting.logs.text_table import Mask, factorize
from timely_env.experiments.fitting.logs.timestamps.steps import run_one_way


def marked_lost(reading: Reading, others: pd.DataFrame, lost_when: str | None) -> Mask:
    """The rows that `lost_when` marks."""
    if lost_when is None:
        return np.zeros(len(others), bool)
    name, _, value = lost_when.partition("=")
    name = pick_column(reading, others, name, "--lost-when")
    codes, values = factorize(others[name], MAX_LABELS) or (np.zeros(len(others), np.int32), [])
    marked = np.array([fold(one) == fold(value.strip()) for one in [*values, ""]])[codes]
    if not marked.any():
        raise reading.error(f"no row has {lost_when}. Give --lost-when {name}= one of {listed(values)}.")
    return marked


def warn_of_losses(reading: Reading, others: pd.DataFrame, lost: float, settled: bool) -> None:
    """Warn of a counter that skips, and unless that is `settled`, of a column that seems to mark lost packets."""
    for name, cells in others.items():
        found = factorize(cells, 8) if has_word(name, OUTCOME) and not settled and not column_kind(cells) else None
        if found and len(values := found[1] + [""] * bool(found[0].min() < 0)) > 1:
            reading.warnings.append(
                f"column {name!r} holds {listed(values)}, and every row is taken as delivered. If one of those marks "
                "a lost packet, pass --lost-when COLUMN=VALUE."
            )
        skipped, spanned = _skips(cells)
        if skipped:
            reading.warnings.append(
                f"column {name!r} skips {skipped:,} of {spanned:,} numbers. If those packets were lost, pass "
                f"--erasure {1 - (1 - lost) * (1 - skipped / spanned):.4g}."
            )


def _skips(cells: pd.Series) -> tuple[int, int]:
    """The numbers that a counter skips, and those that it spans. Whatever its name, a counter mostly steps by 1."""
    name, some = str(cells.name), first_numbers(cells)
    steps = np.abs(np.diff(some))
    if not steps.size or (some % 1).any() or has_word(name, TIME) or holds_unix_times(cells):
        return 0, 0
    if not (has_word(name, SEQUENCE) or ((steps == 1).mean() > 0.5 and run_one_way(np.diff(some)))):
        return 0, 0
    numbers = coerce_numbers(cells)
    numbers = numbers[np.isfinite(numbers)]
    numbers = numbers[np.abs(numbers - median_filter(numbers, 3)) < max(len(numbers), 1000)]  # less any damaged one
    steps = np.diff(numbers, prepend=numbers[0])
    # A long step back is a wrap or a restart, unless the rows are in no order.
    sections = np.cumsum(steps * np.sign(np.median(np.sign(steps)) or 1) < -8) * run_one_way(steps)
    order = np.lexsort((numbers, sections))
    steps = np.diff(numbers[order])[np.diff(sections[order]) == 0]
    if steps.size and not (steps % (stride := max(np.median(steps), 1))).any():  # it may count in twos or in bytes
        steps /= stride
    skipped = int(steps.sum() - (steps > 0).sum()) if (steps == 1).any() else 0
    return skipped, int(steps.sum() + sections[-1] + 1)
