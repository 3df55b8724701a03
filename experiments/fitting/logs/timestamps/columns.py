"""Rewrites a table so that each time is one column, in a spelling that `parsing` reads."""

import pandas as pd

from timely_env.experiments.fitting.logs.column_kinds import column_kind
from timely_env.experiments.fitting.logs.reading import Reading
from timely_env.experiments.fitting.logs.text_table import first_values, to_series
from timely_env.experiments.fitting.logs.timestamps import spellings
from timely_env.experiments.fitting.logs.timestamps.missing_years import add_years
from timely_env.experiments.fitting.logs.timestamps.split_columns import join_split_clock


def combine_time_columns(reading: Reading, table: pd.DataFrame, spare: list[str]) -> pd.DataFrame:
    """With each time in a usual spelling, and the parts of one time as one column. `spare` columns stay as they are."""
    table = table.copy(deep=False)
    names = [name for name in table if name not in spare]
    for name in filter(lambda name: spellings.may_need_respelling(table[name]), names):
        before = first_values(table[name], 50)[:1]
        for rewrite in (
            spellings.strip_brackets,
            spellings.zones_to_offsets,
            add_years,
            spellings.ordinal_to_calendar,
            spellings.respell,
        ):
            if (respelled := rewrite(table[name])) is not None:
                table[name] = to_series(respelled, table)
        if (after := first_values(table[name], 50)[:1]) != before:
            reading.notes.append(f"{before[0]!r} in {name!r} is read as {after[0]!r}")
    dated = any(column_kind(table[name]) == "date" for name in names)
    for name in names:
        if (respelled := spellings.dots_to_colons(table[name], dated)) is not None:
            table[name] = to_series(respelled, table)
            reading.notes.append(f"{name!r} is a clock written with dots")
    if (found := join_split_clock(reading, table[names])) is None:
        return table
    parts, times = found
    joined = " ".join(parts)
    reading.merged |= dict.fromkeys(parts, joined)
    table[joined] = to_series(times, table)
    return table.drop(columns=[name for name in parts if name != joined])
