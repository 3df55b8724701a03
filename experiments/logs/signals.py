"""A sensor log, in wide form (a column a signal) or long form (a column that says which signal)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from timely_env.experiments.logs.delays import LEAST_ROWS
from timely_env.experiments.logs.numbers import looks_numeric, read_numbers, unit_in, words
from timely_env.experiments.logs.reading import Reading, listed
from timely_env.experiments.logs.table import pick_column, read_table
from timely_env.experiments.logs.times import kind_of, read_times
from timely_env.numerics.decay import Array

#: As many as a system can have processes.
MAX_SIGNALS = 1000
_TIME_NAMES = {"time", "timestamp", "t", "ts", "epoch", "elapsed", "date", "datetime", "unixtime", "zeit"}
_DATE_PARTS = {"year", "month", "day", "hour", "minute", "second"}
_ID_NAMES = {
    "id",
    "sensor",
    "mote",
    "device",
    "node",
    "channel",
    "station",
    "name",
    "signal",
    "series",
    "variable",
    "process",
    "tag",
}


class Signal(NamedTuple):
    """One process's readings, at rising times in seconds."""

    name: str
    times: Array
    values: Array


@dataclass(frozen=True)
class SignalOptions:
    """What the user has settled. An `id_column` of `none` forces the wide form."""

    columns: Sequence[str] = ()
    id_column: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    step: float | None = None


def read_signals(reading: Reading, options: SignalOptions) -> list[Signal]:
    """Every signal in the file, by column and then by id."""
    table = read_table(reading, reading.text())
    table = table.loc[:, table.ne("").any()]
    chosen = [pick_column(reading, table, name, "--signal") for name in dict.fromkeys(options.columns)]
    table, clock = _time_column(reading, table, options, chosen)
    times = (
        None
        if clock is None or options.step
        else read_times(reading, table, clock, options.time_unit, options.date_order)
    )
    key = _id_column(reading, table.drop(columns=[*chosen, *filter(None, [clock])]), options.id_column, times)
    groups = _groups(reading, table, key)
    rest = [name for name in table if name not in (clock, key)]
    counter = next((name for name in rest if name not in chosen and _counts(table[name], groups)), None)
    if times is None:
        if options.step is None:
            raise reading.error(
                "it has no column of times. Pass --step with the seconds between readings, or --time-column."
            )
        times = np.zeros(len(table))
        for rows in groups.values():
            times[rows] = options.step * (table[counter].iloc[rows].astype(float) if counter else np.arange(len(rows)))
        reading.notes.append(
            f"readings are {options.step:g} s apart" + f", as counted by {counter!r}" * bool(counter) + " (--step)"
        )

    columns = {
        name: read_numbers(reading, table, name)[0]
        for name in chosen or rest
        if name != counter and (chosen or looks_numeric(table[name]))
    }
    if not chosen:
        columns = {name: values for name, values in columns.items() if _is_signal(name, values, groups)}
    if not columns:
        raise reading.error(f"none of {listed(table.columns)} holds a signal that varies. Pick one with --signal.")
    if len(columns) * len(groups) > MAX_SIGNALS:
        raise reading.error(
            f"it has more than {MAX_SIGNALS:,} signals, which is the limit. Check --id-column and --signal."
        )
    unused = [name for name in rest if name not in columns]
    reading.notes.append(
        f"signals in {listed(list(columns))} (--signal)" + f"; not used: {listed(unused)}" * bool(unused)
    )
    signals = [
        _signal(reading, f"{name} of {key} {group}" if key else name, table.index[rows], times[rows], values[rows])
        for name, values in columns.items()
        for group, rows in groups.items()
    ]
    if not options.step:
        reading.notes.append(f"the usual step between readings is {np.median(np.diff(signals[0].times)):.4g} s")
    return signals


def _is_signal(name: str, values: Array, groups: dict[str, "np.ndarray"]) -> bool:
    """A flag or a label has too few values, and a second clock only rises or is named as a part of one."""
    rises = all((np.diff(values[rows]) > 0).all() for rows in groups.values())
    return len(np.unique(values[~np.isnan(values)])) > 2 and not rises and name.lower() not in _DATE_PARTS


def _time_column(
    reading: Reading, table: pd.DataFrame, options: SignalOptions, chosen: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """The table, with a date and a time of day joined into one column, and the name of its times."""
    kinds = {name: kind_of(table[name]) for name in table if name not in chosen}
    dates, clocks = ([name for name in kinds if kinds[name] == kind] for kind in ("date", "clock"))
    if options.time_column:
        found = [pick_column(reading, table, options.time_column, "--time-column")]
    else:
        found = [name for name in kinds if kinds[name]]
        named = [name for name in kinds if _TIME_NAMES & set(words(name)) or (len(words(name)) == 1 and unit_in(name))]
        found = found or [name for name in named if looks_numeric(table[name]) and _mostly_rises(table[name])]
    if len(dates) == len(clocks) == 1 and set(found) <= {*dates, *clocks}:
        joined = table[dates[0]] + " " + table[clocks[0]]
        found = [f"{dates[0]} {clocks[0]}"]
        table = table.drop(columns=dates + clocks).assign(**{found[0]: joined})
    if len(found) > 1 and options.step:
        reading.notes.append(f"times in {listed(found)} are not used, as --step is given")
        return table.drop(columns=found), None
    if len(found) > 1:
        raise reading.error(f"the time may be in any of {listed(found)}. Pick one with --time-column, or pass --step.")
    if found:
        reading.notes.append(
            f"times in {found[0]!r}" + (" are not used, as --step is given" if options.step else " (--time-column)")
        )
    return table, found[0] if found else None


def _mostly_rises(cells: "pd.Series[str]") -> bool:
    """Tells a column `t` of times from one of temperatures. Times may also be newest first, or shuffled."""
    name = words(str(cells.name))
    if name[0] != "t" or unit_in(str(cells.name)):
        return True
    steps = pd.to_numeric(cells.head(1000).str.replace(",", "."), errors="coerce").diff().dropna()
    return bool(max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9)


def _id_column(reading: Reading, table: pd.DataFrame, wanted: str | None, times: Array | None) -> str | None:
    if wanted is not None:
        key = None if wanted.lower() == "none" else pick_column(reading, table, wanted, "--id-column")
    else:
        few = [name for name in table if 1 < table[name].nunique() <= len(table) / LEAST_ROWS]
        found = [name for name in few if words(name) and words(name)[-1] in _ID_NAMES and not name[-1].isdigit()]
        if not found and times is not None and len(np.unique(times)) <= 0.75 * len(times):
            found = [name for name in few if not pd.DataFrame({"id": table[name], "time": times}).duplicated().any()]
        if not found and times is None:
            found = [name for name in few if not looks_numeric(table[name])]
            if found:
                raise reading.error(
                    f"{listed(found)} may say which signal a row is of. Pass --id-column with it, or with none."
                )
        if len(found) > 1:
            raise reading.error(f"any of {listed(found)} may say which signal a row is of. Pick one with --id-column.")
        key = found[0] if found else None
    reading.notes.append(f"long form, by {key!r} (--id-column)" if key else "wide form (--id-column)")
    return key


def _groups(reading: Reading, table: pd.DataFrame, key: str | None) -> dict[str, "np.ndarray"]:
    """The rows of each id, in an order that does not depend on the rows' own."""
    if key is None:
        return {"": np.arange(len(table))}
    if (blank := table[key] == "").any():
        raise reading.error(f"column {key!r} is empty here. Say which signal the row is of.", blank.idxmax())
    found = table.groupby(table[key].str.casefold()).indices
    return {table[key].iloc[found[name][0]]: found[name] for name in sorted(found, key=lambda name: (len(name), name))}


def _counts(cells: "pd.Series[str]", groups: dict[str, "np.ndarray"]) -> bool:
    """Whether a column numbers each signal's readings: whole numbers that rise, mostly by 1."""
    if not "".join(cells.head(100).tolist()).isdecimal():
        return False
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=np.float64)
    steps = np.concatenate([np.diff(np.sort(values[rows])) for rows in groups.values()])
    return bool(steps.size and (steps > 0).all() and np.median(steps) == 1)


def _signal(reading: Reading, name: str, lines: "pd.Index[int]", times: Array, values: Array) -> Signal:
    absent = np.isnan(values)
    reading.skipped(lines[absent], f"gaps in {name!r}")
    lines, times, values = lines[~absent], times[~absent], values[~absent]
    if (np.diff(times) < 0).any():
        reading.notes.append(f"the rows of {name!r} were out of order, and are sorted by time")
        order = np.argsort(times, kind="stable")
        lines, times, values = lines[order], times[order], values[order]
    again = np.diff(times, prepend=np.nan) == 0
    if (clash := again & (np.diff(values, prepend=np.nan) != 0)).any():
        raise reading.error(
            f"{name!r} has a second reading at the same time. Pass --id-column if rows are of several signals, or "
            "--step if the clock is too coarse.",
            lines[clash][0],
        )
    reading.skipped(lines[again], f"repeated readings of {name!r}")
    if (~again).sum() < LEAST_ROWS:
        raise reading.error(f"too few rows: {name!r} has {(~again).sum()} readings. Log at least {LEAST_ROWS}.")
    if np.ptp(values) == 0:
        raise reading.error(f"{name!r} never changes, so there is nothing to track. Pick the others with --signal.")
    return Signal(name, times[~again], values[~again])
