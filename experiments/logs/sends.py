"""When each probe of a delay log was sent."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from timely_env.experiments.logs.numbers import looks_numeric, read_numbers, unit_in, words
from timely_env.experiments.logs.reading import Reading, listed
from timely_env.experiments.logs.table import pick_column
from timely_env.experiments.logs.times import kind_of, read_times
from timely_env.numerics.decay import Array

SENT = {"sent", "send", "tx", "pub", "publish", "published", "start", "departure"}
RECEIVED = {"recv", "received", "receive", "rx", "sub", "arrival", "arrived", "end", "rcv", "reply"}
_TIME = {"time", "timestamp", "t", "ts", "epoch", "elapsed", "date", "datetime", "unixtime", "zeit", "at", "stamp"}


@dataclass(frozen=True)
class SendOptions:
    """What the user has settled. A `column` of `none` says that no column has the times."""

    column: str | None = None
    unit: str | None = None
    date_order: str | None = None
    interval: float | None = None


def send_times(reading: Reading, others: pd.DataFrame, delays: Array, options: SendOptions) -> Array | None:
    """Each row's send time in seconds, from the columns besides the delay's. None if nothing tells."""
    if options.interval:
        name = next((name for name in others if {"seq", "sequence"} & set(words(name))), None)
        numbers = read_numbers(reading, others, name)[0] if name and looks_numeric(others[name]) else np.empty(0)
        counted = numbers.size == len(others) and pd.Series(numbers).is_unique and not np.isnan(numbers).any()
        by = f", as counted by {name!r}" if counted else ""
        reading.notes.append(f"probes are {options.interval:g} s apart{by} (--interval)")
        return options.interval * (numbers if counted else np.arange(len(others), dtype=np.float64))
    if (options.column or "").lower() == "none":
        return None
    if options.column:
        return _times_in(
            reading, others, pick_column(reading, others, options.column, "--sent-column"), delays, options
        )
    others, clocks = _joined(others), clock_columns(_joined(others))
    sent = [name for name in clocks if SENT & set(words(name))]
    found = sent or [name for name in clocks if not RECEIVED & set(words(name))] or clocks
    try:
        if len(found) > 1:
            raise reading.error(f"they may be in any of {listed(found)}.")
        return _times_in(reading, others, found[0], delays, options) if found else None
    except ValueError as error:
        reading.notes.append(f"no send times are used (--sent-column): {error}")
        return None


def clock_columns(table: pd.DataFrame) -> list[str]:
    """The columns of timestamps, and those of numbers that are named like times and run one way."""
    found = []
    for name in table:
        named = (_TIME | SENT | RECEIVED) & set(words(name)) and not {"seq", "bytes", "packets", "id"} & set(
            words(name)
        )
        sent = SENT & set(words(name)) and unit_in(name) and looks_numeric(table[name])  # in rows of any order
        if kind_of(table[name]) in ("timestamp", "clock") or (named and (sent or _runs_one_way(table[name]))):
            found.append(name)
    return found


def _runs_one_way(cells: "pd.Series[str]") -> bool:
    values = pd.to_numeric(cells.head(1000).str.replace(",", "."), errors="coerce").dropna()
    return values.nunique() > 2 and abs(np.corrcoef(values.rank(), np.arange(len(values)))[0, 1]) > 0.97


def _joined(table: pd.DataFrame) -> pd.DataFrame:
    """With a date and a time of day as one column."""
    dates, clocks = ([name for name in table if kind_of(table[name]) == kind] for kind in ("date", "clock"))
    if len(dates) == len(clocks) == 1:
        joined = table[dates[0]] + " " + table[clocks[0]]
        return table.drop(columns=dates + clocks).assign(**{f"{dates[0]} {clocks[0]}": joined})
    return table


def _times_in(reading: Reading, table: pd.DataFrame, name: str, delays: Array, options: SendOptions) -> Array:
    times = read_times(reading, table, name, options.unit, options.date_order, "--sent-unit")
    if np.ptp(times) == 0:
        raise reading.error(f"column {name!r} holds one time only.")
    if RECEIVED & set(words(name)) and not SENT & set(words(name)):
        reading.notes.append(f"send times are {name!r} less the delay (--sent-column)")
        return times - np.nan_to_num(delays)
    reading.notes.append(f"send times in {name!r} (--sent-column)")
    # A clock that is coarser than the probes gives several one time, so they are spread over its tick.
    ticks, tick, counts = np.unique(times, return_inverse=True, return_counts=True)
    places = pd.Series(tick).groupby(tick).cumcount().to_numpy()
    return times + np.diff(ticks).min() * places / counts[tick]
