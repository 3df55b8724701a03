"""Chooses the column of a sensor log that holds the times of its readings."""

import numpy as np
import pandas as pd

from timely_env.experiments.fitting.logs.column_kinds import column_kind
from timely_env.experiments.fitting.logs.column_lookup import pick_column
from timely_env.experiments.fitting.logs.column_names import TIME, has_word, split_words, unit_in, unit_spelled
from timely_env.experiments.fitting.logs.numbers import coerce_numbers, looks_numeric
from timely_env.experiments.fitting.logs.reading import Reading, listed
from timely_env.experiments.fitting.logs.send_times import holds_unix_times, is_monotonic, prefer_plain_clock
from timely_env.experiments.fitting.logs.timestamps.digits import spell_digit_times
from timely_env.experiments.fitting.logs.timestamps.steps import run_one_way


def find_time_column(
    reading: Reading, table: pd.DataFrame, wanted: str | None, step: float | None, chosen: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """The table, less any spare clocks, and the name of its times."""
    names = [name for name in table if name not in chosen]
    if wanted:
        found = [pick_column(reading, table, wanted, "--time-column")]
    else:
        found = [name for name in names if column_kind(table[name]) not in (None, "address")]
        numeric = [] if found else [name for name in names if looks_numeric(table[name])]
        found = found or [name for name in numeric if _is_named_as_clock(table[name])]
        found = found or [name for name in numeric if holds_unix_times(table[name])]
        found = found or [name for name in numeric if _holds_dates_in_digits(table[name])]
        found = prefer_plain_clock(table, found) if not step else found
    if len(found) > 1 and step:
        reading.notes.append(f"times in {listed(found)} are not used, as --step is given")
        return table.drop(columns=found), None
    if len(found) > 1:
        raise reading.error(f"the time may be in any of {listed(found)}. Pick one with --time-column, or pass --step.")
    if found:
        reading.notes.append(
            f"times in {found[0]!r}" + (" are not used, as --step is given" if step else " (--time-column)")
        )
    return table, found[0] if found else None


def _is_named_as_clock(cells: pd.Series) -> bool:
    """`T`, `h` or `min` may as well be a temperature, a humidity or a minimum, so such a column must run one way."""
    name = str(cells.name)
    words = split_words(name)
    is_unit = len(words) == 1 and unit_spelled(words[0]) is not None and not name[-1].isdigit()
    if not is_unit and not has_word(name, TIME):
        return False
    if has_word(name, TIME - {"t", "ts"}) or (len(words[0]) > 3 if is_unit else unit_in(name)):
        return True  # its rows may be in any order
    return run_one_way(np.diff(coerce_numbers(cells.head(1000)))) or holds_unix_times(cells)


def _holds_dates_in_digits(cells: pd.Series) -> bool:
    return is_monotonic(cells) and spell_digit_times(cells) is not None
