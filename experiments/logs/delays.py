"""A delay log, from a table or from a tool's output."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from timely_env.experiments.logs.cells import Mask, arrow, column, labels
from timely_env.experiments.logs.columns import find_column, pick_column, with_whole_times
from timely_env.experiments.logs.delay_column import delay_columns, meaning
from timely_env.experiments.logs.forms import as_table, open_log
from timely_env.experiments.logs.forms.json_records import is_json
from timely_env.experiments.logs.forms.text import Text
from timely_env.experiments.logs.forms.tools import read_events, tool_of
from timely_env.experiments.logs.links import MOST_LABELS, check_one_link, pick_rows
from timely_env.experiments.logs.marks import marks_in
from timely_env.experiments.logs.names import OUTCOME, QUANTITY, SECONDS, is_label_of, says, unit_in
from timely_env.experiments.logs.numbers import read_numbers, rough_numbers
from timely_env.experiments.logs.probes import read_probes
from timely_env.experiments.logs.reading import LEAST_ROWS, Reading, listed
from timely_env.experiments.logs.sends import SEQUENCE, SendOptions, send_times, spread
from timely_env.experiments.logs.times import DAY, kind_of, read_times, whole
from timely_env.numerics.decay import Array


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
    source = open_log(reading)
    plain = isinstance(source, Text) and column is None and lost_when is None and not is_json(source)
    if isinstance(source, Text) and plain and (tool := tool_of(reading, source)):
        log = _from_tool(reading, source, tool, unit, missing, sends)
    else:
        log = _from_table(reading, as_table(reading, source), column, unit, missing, lost_when, sends)
    pa.default_memory_pool().release_unused()
    if log.times is not None:
        order = np.argsort(log.times, kind="stable") if (log.times[1:] < log.times[:-1]).any() else slice(None)
        log = DelayLog(log.delays[order], log.in_seconds, spread(log.times[order]))
    if (count := int((log.delays >= 0).sum())) < LEAST_ROWS:
        raise reading.error(f"too few rows: it has {count} delays. Log each packet's own, and at least {LEAST_ROWS}.")
    if not (log.delays > 0).any():
        raise reading.error("every delay is 0. Check --column, or log with a finer clock.")
    return log


def _from_tool(
    reading: Reading, text: Text, tool: str, unit: str | None, missing: str | None, sends: SendOptions
) -> DelayLog:
    if unit not in (None, "ms") or (unit and tool in ("irtt", "mtr")):
        raise reading.error(f"{tool} names its own unit. Leave --unit out.")
    untimed = (sends.column or "").lower() == "none"
    given = {
        "--missing skip": missing == "skip",
        "--sent-column": sends.column and not untimed,
        "--sent-unit": sends.unit,
    }
    reading.warnings += [f"{name} had no effect on the output of {tool}." for name, value in given.items() if value]
    delays, times = read_probes(reading, read_events(reading, text, tool), tool, sends.interval)
    return DelayLog(delays, True, None if untimed else times)


def _from_table(
    reading: Reading,
    table: pd.DataFrame,
    wanted: str | None,
    unit: str | None,
    missing: str | None,
    lost_when: str | None,
    sends: SendOptions,
) -> DelayLog:
    missing = missing or table.attrs.get("missing")
    table, settled = pick_rows(reading, table)
    keys = [name for name in table if is_label_of(name, QUANTITY - {"signal"})]
    check_one_link(reading, table[keys], np.ones(len(table)), None, settled | {"run"})  # before `value` is judged
    names = [] if wanted is None else _named(reading, table, wanted)
    table = with_whole_times(reading, table, names if len(names) == 1 else [])
    names = names or delay_columns(reading, table)
    others = table.drop(columns=names[-1])
    marked = _marked_lost(reading, others, lost_when, missing == "lost")
    if marked.any():
        table[names[-1]] = column(pc.if_else(marked, "", arrow(table[names[-1]])), table)
    if len(names) == 1:
        values, in_seconds, voided = _as_given(reading, table, names[0], unit)
    else:
        values, in_seconds, voided = _as_difference(reading, table, names, unit, sends)
        sends = sends if sends.column or sends.interval else SendOptions(names[0], sends.unit or unit, sends.date_order)
    absent = np.isnan(values) & ~marked
    if missing is None and (unsaid := absent & ~voided).any():
        raise reading.error(
            f"column {names[-1]!r} has no delay here ({unsaid.sum():,} such rows). Pass --missing lost if these are "
            "lost packets, or --missing skip.",
            table.index[unsaid.argmax()],
        )
    if missing is None and voided.any():
        reading.notes.append(f"the {voided.sum():,} rows with a mark are taken as lost packets (--missing)")
    times = send_times(reading, others, values, sends)
    outcome = find_column(reading, lost_when.partition("=")[0]) if lost_when else None
    check_one_link(reading, others, values, times, settled | {names[0], outcome or ""})
    if missing == "skip":
        reading.skipped(table.index[absent], "rows with no delay (--missing)")
        values, times = values[~absent], None if times is None else times[~absent]
    return DelayLog(values, in_seconds, times)


def _named(reading: Reading, table: pd.DataFrame, wanted: str) -> list[str]:
    """One column, or the two of `RECEIVED-SENT`."""
    if find_column(reading, wanted) is None:
        for place in (place for place, mark in enumerate(wanted) if mark == "-"):
            sent, received = find_column(reading, wanted[place + 1 :]), find_column(reading, wanted[:place])
            if sent and received:
                return [sent, received]
    return [pick_column(reading, table, wanted, "--column")]


def _as_given(reading: Reading, table: pd.DataFrame, name: str, unit: str | None) -> tuple[Array, bool, Mask]:
    """A column's delays, whether they are in seconds, and the rows that hold a mark in place of one."""
    reading.notes.append(f"column {name!r} (--column)")
    values, scales, other = read_numbers(reading, table, name)
    if other:
        raise reading.error(f"column {name!r} is in {other!r}, which is no unit of time. Pick another with --column.")
    voided = _void(reading, name, values, marks_in(reading, values, delays=True))
    if (negative := values < 0).any():
        raise reading.error(
            f"the delay {table[name].iloc[negative.argmax()]} is negative. Check the clocks; if it marks a lost "
            f"packet, pass --mark={values[negative.argmax()]:g}.",
            table.index[negative.argmax()],
        )
    unit = unit or unit_in(meaning(table, name))
    if scales is not None:
        scales[np.isnan(scales)] = SECONDS[unit] if unit else np.nan
        if (bare := np.isnan(scales) & ~np.isnan(values)).any():
            raise reading.error("this delay has no unit, and others have. Pass --unit.", table.index[bare.argmax()])
    for scale in SECONDS.values() if scales is not None else [SECONDS[unit]] if unit else []:
        rows = True if scales is None else scales == scale
        divide = scale < 1  # so that 41 ms is just 0.041
        (np.divide if divide else np.multiply)(values, round(1 / scale) if divide else scale, out=values, where=rows)
    named = unit if scales is None else "as each cell names it"
    reading.notes.append(
        f"unit {named}, turned into seconds (--unit)"
        if named
        else "no unit is named: delays are used as they stand (--unit)"
    )
    return values, bool(named), voided


def _void(reading: Reading, name: str, values: Array, marks: list[float]) -> Mask:
    voided = np.zeros(values.size, bool)
    for mark in marks:
        voided |= values == mark
        reading.notes.append(f"{mark:g} in {name!r} is a mark for no delay, and is left out (--mark none)")
    values[voided] = np.nan
    return voided


def _as_difference(
    reading: Reading, table: pd.DataFrame, names: list[str], unit: str | None, sends: SendOptions
) -> tuple[Array, bool, Mask]:
    """The same from a send and a receive time. A column that names no unit has the other's."""
    stamps = rough_numbers(table[names[1]])
    marks = reading.marks if reading.marks is not None else [mark for mark in (0, -1) if (stamps[1:] == mark).any()]
    voided = _void(reading, names[1], stamps, [mark for mark in marks if (stamps == mark).any()])
    table[names[1]] = column(pc.if_else(voided, "", arrow(table[names[1]])), table)
    units = [unit or sends.unit or unit_in(name) or unit_in(other) for name, other in (names, names[::-1])]
    sent, received = (
        read_times(reading, table, name, own, sends.date_order, "--unit")
        for name, own in zip(names, units, strict=True)
    )
    values = received.seconds - whole(reading, table, names[0], sent.seconds) + float(received.origin - sent.origin)
    if kind_of(table[names[1]]) == "clock":
        values = (values + DAY / 2) % DAY - DAY / 2
    values = values.round(9)
    if (negative := values < 0).any():
        raise reading.error(
            f"{names[1]!r} is {-values[negative.argmax()]:.3g} s before {names[0]!r}, so the two clocks are not "
            "synchronised. Synchronise them, or log round trips.",
            table.index[negative.argmax()],
        )
    reading.notes.append(f"the delay is {names[1]!r} less {names[0]!r} (--column)")
    reading.warnings.append(
        f"the delay is {names[1]!r} less {names[0]!r}. Unsynchronised clocks would spoil it: if two machines keep "
        "them, check that they agree, or log round trips."
    )
    return values, sent.known and received.known, voided


def _marked_lost(reading: Reading, others: pd.DataFrame, lost_when: str | None, settled: bool) -> Mask:
    """The rows that `lost_when` marks. With no word on losses, warn of any column that seems to tell of some."""
    if lost_when is not None:
        name, _, value = lost_when.partition("=")
        name = pick_column(reading, others, name, "--lost-when")
        codes, values = labels(others[name], MOST_LABELS) or (np.zeros(len(others), np.int32), [])
        marked = np.array([one.casefold() == value.strip().casefold() for one in [*values, ""]])[codes]
        if not marked.any():
            raise reading.error(f"no row has {lost_when}. Give --lost-when {name}= one of {listed(values)}.")
        return marked
    for name in () if settled else others:
        found = labels(others[name], 8) if says(name, OUTCOME) else None
        if found and len(values := found[1] + [""] * bool(found[0].min() < 0)) > 1:
            reading.warnings.append(
                f"column {name!r} holds {listed(values)}, and every row is taken as delivered. If one of those marks "
                "a lost packet, pass --lost-when COLUMN=VALUE."
            )
        if says(name, SEQUENCE) and len(others) > 1:
            numbers = rough_numbers(others[name])
            numbers.sort()
            steps = np.diff(numbers)
            if np.fmin.reduce(steps) == 1 and (gaps := int(np.fmax.reduce(numbers) - numbers[0] - (steps > 0).sum())):
                reading.warnings.append(
                    f"column {name!r} skips {gaps:,} numbers. If those packets were lost, pass "
                    f"--erasure {gaps / (gaps + len(others)):.4g}."
                )
    return np.zeros(len(others), bool)
