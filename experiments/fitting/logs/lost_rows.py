"""Applies `--lost-when`, which marks rows of a table as lost packets, and warns of losses that no option names."""

import numpy as np
import pandas as pd

from timely_env.experiments.fitting.logs.column_lookup import pick_column
from timely_env.experiments.fitting.logs.column_names import OUTCOME, SEQUENCE, fold, has_word
from timely_env.experiments.fitting.logs.numbers import coerce_numbers
from timely_env.experiments.fitting.logs.reading import Reading, listed
from timely_env.experiments.fitting.logs.row_filter import MAX_LABELS
from timely_env.experiments.fitting.logs.text_table import Mask, factorize


def marked_lost(reading: Reading, others: pd.DataFrame, lost_when: str | None, settled: bool) -> Mask:
    """The rows that `lost_when` marks. With no word on losses, warn of any column that seems to tell of some."""
    if lost_when is not None:
        name, _, value = lost_when.partition("=")
        name = pick_column(reading, others, name, "--lost-when")
        codes, values = factorize(others[name], MAX_LABELS) or (np.zeros(len(others), np.int32), [])
        marked = np.array([fold(one) == fold(value.strip()) for one in [*values, ""]])[codes]
        if not marked.any():
            raise reading.error(f"no row has {lost_when}. Give --lost-when {name}= one of {listed(values)}.")
        return marked
    for name in () if settled else others:
        found = factorize(others[name], 8) if has_word(name, OUTCOME) else None
        if found and len(values := found[1] + [""] * bool(found[0].min() < 0)) > 1:
            reading.warnings.append(
                f"column {name!r} holds {listed(values)}, and every row is taken as delivered. If one of those marks "
                "a lost packet, pass --lost-when COLUMN=VALUE."
            )
        if has_word(name, SEQUENCE) and len(others) > 1:
            numbers = coerce_numbers(others[name])
            numbers.sort()
            steps = np.diff(numbers)
            if np.fmin.reduce(steps) == 1 and (gaps := int(np.fmax.reduce(numbers) - numbers[0] - (steps > 0).sum())):
                reading.warnings.append(
                    f"column {name!r} skips {gaps:,} numbers. If those packets were lost, pass "
                    f"--erasure {gaps / (gaps + len(others)):.4g}."
                )
    return np.zeros(len(others), bool)
