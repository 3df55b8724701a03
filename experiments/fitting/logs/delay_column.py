"""Chooses the column of a table that holds the delays, or the two columns of times whose difference gives them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from timely_env.experiments.fitting.logs.column_kinds import column_kind
from timely_env.experiments.fitting.logs.column_names import (
    COUNTER,
    DELAY,
    ELAPSED,
    MEAN,
    NEUTRAL,
    OTHER_MEASURE,
    QUANTITY,
    RECEIVED,
    SENT,
    STATISTIC,
    TIME,
    has_word,
    is_label_of,
    is_neutral,
    split_words,
    unit_in,
    unit_spelled,
)
from timely_env.experiments.fitting.logs.numbers import coerce_numbers, looks_numeric
from timely_env.experiments.fitting.logs.reading import Reading, listed
from timely_env.experiments.fitting.logs.send_times import clock_columns, is_monotonic, is_sent
from timely_env.experiments.fitting.logs.text_table import ROW_NAMES, factorize, first_values


def measure_name(table: pd.DataFrame, name: str) -> str:
    """What a column measures: its name, or for `value` the one quantity that a column such as `field` names."""
    if has_word(name, frozenset(["value"])) and is_neutral(name):
        keys = [key for key in table if is_label_of(key, QUANTITY) or key == "unit"]
        found = [one[1][0] for key in keys if (one := factorize(table[key], 1)) and one[1] and key != "_measurement"]
        return " ".join(found) or name
    return name


def may_hold_delays(name: str) -> bool:
    """Whether a name alone suggests each packet's own delay."""
    if _is_other(name) or has_word(name, STATISTIC):
        return False
    timed = unit_in(name) is not None and not has_word(name, (TIME - {"time"}) | SENT | RECEIVED)
    return timed or has_word(name, DELAY | {"value", "values"})


def delay_columns(reading: Reading, table: pd.DataFrame) -> list[str]:
    """The column of delays, or those of the send and the receive time. The strongest sign of one decides."""
    meaning = {name: measure_name(table, name) for name in table if name != ROW_NAMES and not column_kind(table[name])}
    numeric = [name for name in meaning if looks_numeric(table[name])]
    possible = [name for name in meaning if not _is_other(meaning[name])]
    named = [name for name in possible if has_word(meaning[name], DELAY)]
    varying = [name for name in numeric if name in possible and not _rises(table[name], len(numeric) == 1)]
    clocks = clock_columns(table)
    durations = [name for name in varying if name not in clocks]

    by_name = [name for name in named if name in numeric and name not in clocks]
    if len(by_name) > 1:
        by_name = [name for name in by_name if name in varying]
    received = [name for name in clocks if not is_sent(name) and has_word(name, RECEIVED | {"response"})]
    sent = list(filter(is_sent, clocks)) or [name for name in clocks if name not in received]
    if not by_name and len(sent) == len(received) == 1:
        return sent + received
    by_unit = [name for name in durations if _names_a_time(meaning[name], table[name], table.columns)]
    if len(by_unit) == 1 and by_unit[0].lower() in ("s", "us", "ns") and len(durations) > 1:
        by_unit = durations  # so short a name may as well be a label
    summaries = [name for name in durations if split_words(name) and set(split_words(name)) <= STATISTIC]
    # A column with no name beside others that have one is an index.
    neutral = [
        name for name in durations if is_neutral(meaning[name]) and not (name == "column 1" and _is_index(table))
    ]
    if len(neutral) == 1 and not has_word(neutral[0], NEUTRAL - {"column"}):
        neutral = durations
    lone = durations if len([name for name in table if first_values(table[name])]) == 1 else []
    not_numeric = [name for name in named if name not in numeric and not has_word(name, frozenset(["service", "ping"]))]

    for found in (by_name, by_unit, summaries if len(summaries) > 1 else [], neutral, lone, not_numeric):
        if len(found) == 1:
            return found
        if found and (best := _among_statistics(found)):
            return [best]
        if found:
            among = durations if found is neutral else found
            raise reading.error(f"the delay may be in any of {listed(among)}. Pick one with --column.")
    shown = [name if meaning.get(name, name) == name else f"{name}: {meaning[name]}" for name in table]
    raise reading.error(
        f"no column holds a delay, by its name or its unit. It has {listed(shown)}. If one does, pick it with --column."
    )


def _among_statistics(names: list[str]) -> str | None:
    """Of columns that are statistics of one measure: the packet's own value if that is there, or else the mean."""
    own = [name for name in names if not has_word(name, STATISTIC)]
    if (
        len(own) == 1
        and may_hold_delays(own[0])
        and all(set(split_words(name)) <= STATISTIC | set(split_words(own[0])) for name in names)
    ):
        return own[0]
    measures = {tuple(word for word in split_words(name) if word not in STATISTIC) for name in names}
    means = [name for name in names if has_word(name, MEAN)]
    return means[0] if len(measures) == len(means) == 1 and not own else None


def warn_of_averages(reading: Reading, table: pd.DataFrame, name: str) -> None:
    """Warn where each row is a mean of several packets, as a column of minima or maxima beside it shows."""
    extremes = [other for other in table if other != name and has_word(other, STATISTIC - MEAN)]
    if has_word(name, MEAN) and any(first_values(table[other]) != first_values(table[name]) for other in extremes):
        reading.warnings.append(
            f"column {name!r} holds averages, which vary less than single delays do, and hide single losses. Log each "
            "packet's own delay if you can, and pass --erasure if some were lost."
        )


def _is_other(name: str) -> bool:
    """Whether a name is of another measure, as `response_size` and `rtt_jitter` are, and `packet_loss_rtt` is not."""
    keywords = [word for word in split_words(name) if word in OTHER_MEASURE or word in DELAY]
    strong = bool(keywords) and keywords[-1] in DELAY - {"ping", "service", "response", "duration", "trip"}
    return bool(OTHER_MEASURE.intersection(keywords)) and not (
        strong and not has_word(name, frozenset(["jitter", "std", "stddev"]))
    )


def _names_a_time(name: str, cells: pd.Series, others: Iterable[str]) -> bool:
    """Whether a column's name or its cells say that it holds lengths of time."""
    units = [unit_spelled(cell.lstrip("0123456789+-.,eE \xa0")) for cell in first_values(cells, 20)]
    in_cells = bool(units) and all(units)
    if has_word(name, TIME - ELAPSED) or set(split_words(name)) <= {"hour", "minute", "second", "day", "h"}:
        return in_cells
    return bool(unit_in(name, others)) or in_cells or (has_word(name, ELAPSED - {"t"}) and not is_monotonic(cells))


def _is_index(table: pd.DataFrame) -> bool:
    return any(not name.startswith("column ") for name in table)


def _rises(cells: pd.Series, alone: bool) -> bool:
    """A clock or a counter only rises, and a delay does not."""
    steps = np.diff(coerce_numbers(cells.head(1000)))
    counted = has_word(str(cells.name), COUNTER) and (steps >= 0).all()
    return steps.size > 1 and bool(counted or ((steps == 1).all() if alone else (steps > 0).all()))
