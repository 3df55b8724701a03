"""Finding a column that a user named, and joining a date to its time of day."""

import re

import pandas as pd
import pyarrow.compute as pc

from timely_env.experiments.logs.cells import arrow, column
from timely_env.experiments.logs.reading import Reading, listed
from timely_env.experiments.logs.times import kind_of, with_colons


def find_column(reading: Reading, wanted: str) -> str | None:
    """A column by its name, in any letter case and with or without its unit, or by its number in the file, from 1."""
    names = list(dict.fromkeys([*reading.fields, *reading.merged, *reading.merged.values()]))
    for form in (str.strip, str.casefold, lambda name: re.sub(r"\s*[(\[].*", "", name).casefold()):
        if len(matches := [name for name in names if form(name) == form(wanted.strip())]) == 1:
            break
    else:
        numbered = wanted.strip().isdecimal() and 1 <= int(wanted) <= len(reading.fields)
        matches = [reading.fields[int(wanted) - 1]] if numbered else []
    return reading.merged.get(matches[0], matches[0]) if matches else None


def pick_column(reading: Reading, table: pd.DataFrame, wanted: str, option: str) -> str:
    """The same, which must be among those that `table` has left."""
    name = find_column(reading, wanted)
    if name is None or name not in table:
        cause = f"it has no one column {wanted!r}" if name is None else f"column {name!r} is empty or in other use"
        raise reading.error(f"{cause}. Give {option} one of: {listed(table.columns)}.")
    return name


def with_whole_times(reading: Reading, table: pd.DataFrame, spare: list[str]) -> pd.DataFrame:
    """With colons in any clock that has dots, and a date and a time of day as one column. `spare` ones stay as is."""
    table = table.copy(deep=False)
    names = [name for name in table if name not in spare]
    dated = any(kind_of(table[name]) == "date" for name in names)
    for name in names:
        if (mended := with_colons(table[name], dated)) is not None:
            table[name] = column(mended, table)
            reading.notes.append(f"{name!r} is a clock written with dots")
    kinds = {name: kind_of(table[name]) for name in names}
    dates, clocks = ([name for name in names if kinds[name] == kind] for kind in ("date", "clock"))
    if len(dates) == len(clocks) == 1:
        joined = f"{dates[0]} {clocks[0]}"
        reading.merged |= dict.fromkeys(dates + clocks, joined)
        table[joined] = column(pc.binary_join_element_wise(arrow(table[dates[0]]), arrow(table[clocks[0]]), " "), table)
        return table.drop(columns=dates + clocks)
    return table
