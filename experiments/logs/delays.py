"""A delay log, from a table or from ping."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from timely_env.experiments.logs.numbers import SECONDS, looks_numeric, read_numbers, unit_in, words
from timely_env.experiments.logs.ping import is_ping, read_ping
from timely_env.experiments.logs.reading import Reading, listed
from timely_env.experiments.logs.sends import SendOptions, send_times
from timely_env.experiments.logs.table import pick_column, read_table
from timely_env.numerics.decay import Array

LEAST_ROWS = 20
_NAMES = re.compile(r"delays?|latency|latencies|rtt|owd|roundtrip|trip|lag|ping|duration|service|response")
_OUTCOMES = re.compile(r"success|status|state|result|ok|lost|loss|dropped|received|delivered|timeout|error|failed")


class DelayLog(NamedTuple):
    """Each packet's delay in the order sent, NaN where it was lost; whether in seconds; and when it was sent."""

    delays: Array
    in_seconds: bool
    times: Array | None = None

    @property
    def delivered(self) -> Array:
        """The delays of the packets that arrived."""
        return self.delays[~np.isnan(self.delays)]


def read_delays(
    reading: Reading,
    column: str | None = None,
    unit: str | None = None,
    missing: str | None = None,
    lost_when: str | None = None,
    sends: SendOptions = SendOptions(),  # noqa: B008
) -> DelayLog:
    """Read the log. `missing` says what a row with no delay is: `lost`, or one to `skip`.

    `lost_when` is `COLUMN=VALUE`, for a table that marks its lost packets.
    """
    text = reading.text()
    if column is None and lost_when is None and is_ping(text):
        if unit not in (None, "ms"):
            raise reading.error("ping names its own unit. Leave --unit out.")
        delays, times = read_ping(reading, text, sends.interval)
        log = DelayLog(delays, True, None if (sends.column or "").lower() == "none" else times)
    else:
        log = _from_table(reading, read_table(reading, text), column, unit, missing, lost_when, sends)
    if log.times is not None and (np.diff(log.times) < 0).any():
        order = np.argsort(log.times, kind="stable")
        log = DelayLog(log.delays[order], log.in_seconds, log.times[order])
    if log.delivered.size < LEAST_ROWS:
        raise reading.error(f"too few rows: it has {log.delivered.size} delays. Log at least {LEAST_ROWS}.")
    if not log.delivered.any():
        raise reading.error("every delay is 0. Check --column, or log with a finer clock.")
    return log


def _from_table(
    reading: Reading,
    table: pd.DataFrame,
    wanted: str | None,
    unit: str | None,
    missing: str | None,
    lost_when: str | None,
    sends: SendOptions,
) -> DelayLog:
    column = _delay_column(reading, table) if wanted is None else pick_column(reading, table, wanted, "--column")
    reading.notes.append(f"column {column!r} (--column)")
    marked = _marked_lost(reading, table.drop(columns=column), lost_when, missing == "lost")
    table[column] = table[column].mask(marked, "")
    values, own_units = read_numbers(reading, table, column)
    if (negative := values < 0).any():
        line = table.index[negative][0]
        raise reading.error(
            f"the delay {table[column][line]} is negative. Check the clocks; if it marks a lost packet, empty the "
            "cell and pass --missing lost.",
            line,
        )
    unit, absent = unit or unit_in(column), np.isnan(values)
    scales = np.full(len(values), SECONDS[unit] if unit else np.nan)
    if own_units is not None:
        scales = np.where(np.isnan(own_units), scales, own_units)
        if (bare := np.isnan(scales) & ~absent).any():
            raise reading.error("this delay has no unit, and others have. Pass --unit.", table.index[bare][0])
    in_seconds = bool(unit) or own_units is not None
    if in_seconds:
        values = np.where(scales < 1, values / np.rint(1 / scales).clip(1), values * scales)  # 41 ms is just 0.041
    named = "as each cell names it" if own_units is not None else unit
    reading.notes.append(
        f"unit {named}, turned into seconds (--unit)"
        if in_seconds
        else "no unit is named: delays are used as they stand (--unit)"
    )
    absent &= ~marked
    if absent.any() and missing is None:
        raise reading.error(
            f"column {column!r} has no delay here ({absent.sum():,} such rows). Pass --missing lost if these are "
            "lost packets, or --missing skip.",
            table.index[absent][0],
        )
    times = send_times(reading, table.drop(columns=column), values, sends)
    if missing == "skip":
        reading.skipped(table.index[absent], "rows with no delay (--missing)")
        values, times = values[~absent], None if times is None else times[~absent]
    return DelayLog(values, in_seconds, times)


def _marked_lost(reading: Reading, others: pd.DataFrame, lost_when: str | None, settled: bool) -> "np.ndarray":
    """The rows that `lost_when` marks. With no word on losses, warn of any column that seems to tell of some."""
    if lost_when is not None:
        name, _, value = lost_when.partition("=")
        name = pick_column(reading, others, name, "--lost-when")
        marked = (others[name].str.casefold() == value.strip().casefold()).to_numpy()
        if not marked.any():
            raise reading.error(
                f"no row has {lost_when}. Give --lost-when {name}= one of {listed(others[name].unique())}."
            )
        return marked
    for name in () if settled else others:
        if any(map(_OUTCOMES.fullmatch, words(name))) and 1 < len(values := others[name].unique()) <= 8:
            reading.warnings.append(
                f"column {name!r} holds {listed(values)}, and every row is taken as delivered. If one of those marks "
                "a lost packet, pass --lost-when COLUMN=VALUE."
            )
        if {"seq", "sequence"} & set(words(name)):
            steps = pd.to_numeric(others[name], errors="coerce").sort_values().diff().iloc[1:]
            if steps.min() == 1 and (gaps := int((steps - 1).sum())):
                reading.warnings.append(
                    f"column {name!r} skips {gaps:,} numbers. If those packets were lost, pass "
                    f"--erasure {gaps / (gaps + len(others)):.4g}."
                )
    return np.zeros(len(others), bool)


def _delay_column(reading: Reading, table: pd.DataFrame) -> str:
    named = [
        name
        for name in table
        if any(map(_NAMES.fullmatch, words(name))) and not {"id", "seq", "no", "number"} & set(words(name))
    ]
    numeric = [name for name in table if looks_numeric(table[name])]
    for candidates in ([name for name in named if name in numeric], named, numeric):
        if len(candidates) > 1 or not named:  # a clock or a counter only rises, and a delay does not
            candidates = [name for name in candidates if not _rises(table[name], alone=len(candidates) == 1)]
        if len(candidates) == 1:
            return str(candidates[0])
        if candidates:
            raise reading.error(f"the delay may be in any of {listed(candidates)}. Pick one with --column.")
    raise reading.error(f"none of {listed(table.columns)} holds delays. Check --delimiter, or pick one with --column.")


def _rises(cells: "pd.Series[str]", alone: bool) -> bool:
    values = pd.to_numeric(cells.head(1000).str.replace(",", "."), errors="coerce")
    steps = values.diff().iloc[1:]
    return len(steps) > 1 and bool((steps == 1).all() if alone else (steps > 0).all())
