"""A sensor log, in wide form (a column a signal) or long form (a column that says which signal)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from timely_env.experiments.logs.cells import labels, sample
from timely_env.experiments.logs.columns import find_column, pick_column, with_whole_times
from timely_env.experiments.logs.forms import as_table, open_log
from timely_env.experiments.logs.forms.layout import ROW_NAMES
from timely_env.experiments.logs.links import pick_rows, several
from timely_env.experiments.logs.marks import marks_in
from timely_env.experiments.logs.names import LINK, QUANTITY, TIME, is_label_of, says, unit_in, words
from timely_env.experiments.logs.numbers import looks_numeric, read_numbers, rough_numbers
from timely_env.experiments.logs.reading import LEAST_ROWS, Reading, listed
from timely_env.experiments.logs.times import kind_of, read_times, whole
from timely_env.numerics.decay import Array

#: As many as a system can have processes.
MAX_SIGNALS = 1000
#: A series is nearly dead if it has one value for this share of its readings, or changes fewer times than this.
STUCK, LEAST_CHANGES = 0.95, 5
_DATE_PARTS = {"year", "month", "day", "hour", "minute", "second"}
_ID_NAMES = QUANTITY | {"id", "sensor", "mote", "device", "node", "channel", "station", "name", "process", "tag"}
#: What InfluxDB adds to every export.
_INFLUX = ("result", "table", "_start", "_stop")
Groups = dict[str, Any]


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
    """Every signal in the file that is alive, by column and then by id."""
    table, settled = pick_rows(reading, as_table(reading, open_log(reading)))
    chosen = [pick_column(reading, table, name, "--signal") for name in dict.fromkeys(options.columns)]
    table = with_whole_times(reading, _live_columns(reading, table, chosen, options), chosen)
    table, clock = _time_column(reading, table, options, chosen)
    times = None
    if clock is not None and not options.step:
        found = read_times(reading, table, clock, options.time_unit, options.date_order)
        times = whole(reading, table, clock, found.seconds)
    key = _id_column(reading, table.drop(columns=[*chosen, *filter(None, [clock])]), options.id_column, times)
    groups, rest = _groups(reading, table, key), [name for name in table if name not in (clock, key)]
    if (options.id_column or "").lower() != "none":
        _check_one_series(reading, table[[name for name in rest if name not in (*chosen, *settled)]], groups)
    counter = next((name for name in rest if name not in chosen and _counts(table[name], groups)), None)
    if times is None:
        times = _stepped(reading, table, groups, counter, options.step)

    spare = (counter, ROW_NAMES, *settled, *["column 1"] * any(not name.startswith("column ") for name in table))
    names = chosen or [name for name in rest if name not in spare and looks_numeric(table[name])]
    columns = {name: _values(reading, table, name) for name in names}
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
        f"signals in {listed(list(columns))} (--signal)" + f"; left out: {listed(unused)}" * bool(unused)
    )
    signals, dead = [], []
    for name, values in columns.items():
        for group, rows in groups.items():
            title = _title(table, name, key, group)
            one = _signal(reading, title, table.index[rows], times[rows], values[rows])
            signals += [one] if not (cause := _why_dead(one)) else []
            dead += [f"{title!r} {cause}"] if cause else []
    if not signals:
        raise reading.error(f"{dead[0]}. Log at least {LEAST_ROWS} readings that vary, or pick others with --signal.")
    (reading.warnings if chosen else reading.notes).extend(f"{one}, and is left out as dead" for one in dead)
    if not options.step:
        reading.notes.append(f"the usual step between readings is {np.median(np.diff(signals[0].times)):.4g} s")
    return signals


def _live_columns(reading: Reading, table: pd.DataFrame, chosen: list[str], options: SignalOptions) -> pd.DataFrame:
    given = [*chosen, *(find_column(reading, name) for name in (options.id_column, options.time_column) if name)]
    empty = [name for name in table if name not in given and not sample(table[name])]
    if named := [name for name in empty if not name.startswith("column ") and name not in _INFLUX]:
        reading.notes.append(f"no readings in {listed(named)}, left out as dead")
    added = [name for name in _INFLUX if name in table and name not in given and "_time" in table]
    return table.drop(columns=list({*empty, *added}))


def _title(table: pd.DataFrame, name: str, key: str | None, group: str) -> str:
    if name == "_value" and "_field" in table:
        if key == "_field":
            return group
        name = table["_field"].iloc[0]
    return f"{name} of {key} {group}" if key else name


def _values(reading: Reading, table: pd.DataFrame, name: str) -> Array:
    """A dashboard writes 900 ms beside 1.2 s, so cells in several units of time are turned into seconds."""
    values, seconds, _ = read_numbers(reading, table, name)
    if seconds is None or np.nanmin(seconds) == np.nanmax(seconds):
        return values
    reading.notes.append(f"{name!r} is in several units of time, and is turned into seconds")
    return values * seconds


def _stepped(reading: Reading, table: pd.DataFrame, groups: Groups, counter: str | None, step: float | None) -> Array:
    if step is None:
        raise reading.error(
            "it has no column of times. Pass --step with the seconds between readings, or --time-column."
        )
    times = rough_numbers(table[counter]) if counter else np.zeros(len(table))
    for rows in () if counter else groups.values():
        times[rows] = np.arange(times[rows].size)
    reading.notes.append(
        f"readings are {step:g} s apart" + f", as counted by {counter!r}" * bool(counter) + " (--step)"
    )
    return step * times


def _is_signal(name: str, values: Array, groups: Groups) -> bool:
    """A flag or a label has too few values, and a second clock only rises or is named as a part of one."""
    rises = all((np.diff(values[rows]) > 0).all() for rows in groups.values())
    varies = ((values > np.fmin.reduce(values)) & (values < np.fmax.reduce(values))).any()
    return bool(varies) and not rises and name.lower() not in _DATE_PARTS


def _time_column(
    reading: Reading, table: pd.DataFrame, options: SignalOptions, chosen: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """The table, less any spare clocks, and the name of its times."""
    names = [name for name in table if name not in chosen]
    if options.time_column:
        found = [pick_column(reading, table, options.time_column, "--time-column")]
    else:
        found = [name for name in names if kind_of(table[name]) not in (None, "address")]
        units = [name for name in names if len(words(name)) == 1 and unit_in(name) and not name[-1].isdigit()]
        named = [name for name in names if says(name, TIME) or name in units]
        found = found or [name for name in named if looks_numeric(table[name]) and _mostly_rises(table[name])]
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


def _mostly_rises(cells: pd.Series) -> bool:
    """Tells a column `t` of times from one of temperatures. Times may also be newest first, or shuffled."""
    name = words(str(cells.name))
    if name[0] != "t" or unit_in(str(cells.name)):
        return True
    steps = pd.Series(rough_numbers(cells.head(1000))).diff().dropna()
    return bool(max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9)


def _few_valued(table: pd.DataFrame) -> dict[str, tuple[np.ndarray, list[str]]]:
    found = {name: labels(table[name], min(len(table) // LEAST_ROWS, 2 * MAX_SIGNALS)) for name in table}
    return {name: one for name, one in found.items() if one and len(one[1]) > 1}


def _id_column(reading: Reading, table: pd.DataFrame, wanted: str | None, times: Array | None) -> str | None:
    if wanted is not None:
        key = None if wanted.lower() == "none" else pick_column(reading, table, wanted, "--id-column")
    else:
        few = _few_valued(table)
        found = [name for name in few if words(name) and words(name)[-1] in _ID_NAMES and not name[-1].isdigit()]
        found = [
            name
            for name in found
            if words(name)[-1] not in QUANTITY - {"signal", "series", "variable"} or not looks_numeric(table[name])
        ]
        if not found and few and times is not None and len(np.unique(times)) <= 0.75 * len(times):
            found = [name for name in few if not pd.DataFrame({"id": few[name][0], "time": times}).duplicated().any()]
        if not found and times is None and (found := [name for name in few if not looks_numeric(table[name])]):
            raise reading.error(
                f"{listed(found)} may say which signal a row is of. Pass --id-column with it, or with none."
            )
        if "_field" in found and all(len(few[name][1]) <= len(few["_field"][1]) for name in found):
            found = ["_field"]
        if len(found) > 1:
            held = "; ".join(f"{name!r} is {listed(few[name][1])}" for name in found)
            raise reading.error(
                f"several columns may say which signal a row is of: {held}. Pick rows with --where COLUMN=VALUE, or "
                "one column with --id-column."
            )
        key = found[0] if found else None
    reading.notes.append(f"long form, by {key!r} (--id-column)" if key else "wide form (--id-column)")
    return key


def _groups(reading: Reading, table: pd.DataFrame, key: str | None) -> Groups:
    """The rows of each id, in an order that does not depend on the rows' own."""
    if key is None:
        return {"": slice(None)}
    if (found := labels(table[key], MAX_SIGNALS)) is None:
        raise reading.error(f"{key!r} names more than {MAX_SIGNALS:,} signals, which is the limit. Check --id-column.")
    codes, names = found
    if codes.min() < 0:
        raise reading.error(
            f"column {key!r} is empty here. Say which signal the row is of.", table.index[codes.argmin()]
        )
    rows = np.split(np.argsort(codes, kind="stable").astype(np.int32), np.cumsum(np.bincount(codes))[:-1])
    return dict(sorted(zip(names, rows, strict=True), key=lambda item: (len(item[0]), item[0].casefold())))


def _check_one_series(reading: Reading, others: pd.DataFrame, groups: Groups) -> None:
    """Stop if a column that names hosts, devices or runs still varies within a signal."""
    named = [name for name in others if is_label_of(name, LINK | QUANTITY) or kind_of(others[name]) == "address"]
    for name, (codes, names) in _few_valued(others[named]).items():
        # A column such as `flow` or `sensor_2` may as well hold readings.
        measured = looks_numeric(others[name]) and (
            len(names) > 12 or name[-1].isdigit() or not all(map(str.isdecimal, names))
        )
        if not measured and any(np.unique(codes[rows][codes[rows] >= 0]).size > 1 for rows in groups.values()):
            raise several(reading, name, names)


def _counts(cells: pd.Series, groups: Groups) -> bool:
    """Whether a column numbers each signal's readings: whole numbers that rise, mostly by 1."""
    if not "".join(cells.head(100).tolist()).isdecimal():
        return False
    values = rough_numbers(cells)
    steps = np.concatenate([np.diff(np.sort(values[rows])) for rows in groups.values()])
    return bool(steps.size and (steps > 0).all() and (steps == 1).mean() >= 0.5)


def _signal(reading: Reading, name: str, lines: pd.Index, times: Array, values: Array) -> Signal:
    absent = np.isnan(values)
    reading.skipped(lines[absent], f"gaps in {name!r}")
    for mark in marks_in(reading, values):
        reading.skipped(
            lines[values == mark], f"readings of {mark:g} in {name!r}, as a mark for no reading (--mark none)"
        )
        absent |= values == mark
    if absent.any():
        lines, times, values = lines[~absent], times[~absent], values[~absent]
    if (times[1:] < times[:-1]).any():
        reading.notes.append(f"the rows of {name!r} were out of order, and are sorted by time")
        order = np.argsort(times, kind="stable")
        lines, times, values = lines[order], times[order], values[order]
    again = np.flatnonzero(times[1:] == times[:-1]) + 1
    if (clash := again[values[again] != values[again - 1]]).size:
        raise reading.error(
            f"{name!r} has a second reading at the same time. Pass --id-column or --where if rows are of several "
            "signals or runs, or --step if the clock is too coarse.",
            lines[clash[0]],
        )
    reading.skipped(lines[again], f"repeated readings of {name!r}")
    return (
        Signal(name, np.delete(times, again), np.delete(values, again)) if again.size else Signal(name, times, values)
    )


def _why_dead(signal: Signal) -> str | None:
    values = signal.values
    if values.size < LEAST_ROWS:
        return f"has too few rows, with {values.size} readings"
    if (values[1:] != values[:-1]).sum() < LEAST_CHANGES or (values == np.median(values)).mean() >= STUCK:
        return "hardly changes" if np.ptp(values) else "never changes"
    return None
