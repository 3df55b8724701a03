"""Which column of a table holds the delays, or which two give them."""

import numpy as np
import pandas as pd

from timely_env.experiments.logs.cells import labels, sample
from timely_env.experiments.logs.forms.layout import ROW_NAMES
from timely_env.experiments.logs.names import (
    COUNTER,
    DELAY,
    NEUTRAL,
    OTHER,
    QUANTITY,
    RECEIVED,
    SPAN,
    TIME,
    is_label_of,
    is_neutral,
    says,
    unit_in,
    words,
)
from timely_env.experiments.logs.numbers import looks_numeric, rough_numbers
from timely_env.experiments.logs.reading import Reading, listed
from timely_env.experiments.logs.sends import clock_columns, is_sent, runs_one_way
from timely_env.experiments.logs.times import kind_of


def meaning(table: pd.DataFrame, name: str) -> str:
    """A column's name. But in a table of long form with one quantity, the name of that says what `value` holds."""
    if says(name, frozenset(["value"])) and is_neutral(name):
        keys = [key for key in table if is_label_of(key, QUANTITY) or key == "unit"]
        found = [one[1][0] for key in keys if (one := labels(table[key], 1)) and one[1] and key != "_measurement"]
        return " ".join(found) or name
    return name


def delay_columns(reading: Reading, table: pd.DataFrame) -> list[str]:
    """The one of delays, or those of the send and the receive time. The evidence is tried from the strongest down."""
    says_of = {name: meaning(table, name) for name in table if name != ROW_NAMES and not kind_of(table[name])}
    numeric = [name for name in says_of if looks_numeric(table[name])]
    free = [name for name in says_of if not _is_other(says_of[name])]
    named = [name for name in free if says(says_of[name], DELAY)]
    plain = [name for name in numeric if name in free and not _rises(table[name], len(numeric) == 1)]
    clocks = clock_columns(table)
    sent = [name for name in clocks if is_sent(name)]
    received = [name for name in clocks if name not in sent and says(name, RECEIVED | {"response"})]
    spans = [name for name in plain if name not in clocks]
    timed = [name for name in spans if _names_a_time(says_of[name], table[name])]
    # A column with no name beside others that have one is an index.
    unnamed = [name for name in spans if is_neutral(says_of[name]) and not (name == "column 1" and _is_index(table))]
    sure = [name for name in named if name in numeric and name not in clocks]
    if len(sure) > 1:
        sure = [name for name in sure if name in plain]
    if not sure and len(received) == 1 and len(sent := sent or [name for name in clocks if name not in received]) == 1:
        return sent + received
    lone = spans if len([name for name in table if sample(table[name])]) == 1 else []
    spoilt = [name for name in named if name not in numeric and not says(name, frozenset(["service", "ping"]))]
    for found in (sure, timed, unnamed, lone, spoilt):
        if len(found) == 1 and (found is not unnamed or len(spans) == 1 or says(found[0], NEUTRAL - {"column"})):
            return found
        if found:
            among = spans if found is unnamed else found
            raise reading.error(f"the delay may be in any of {listed(among)}. Pick one with --column.")
    shown = [name if says_of.get(name, name) == name else f"{name}: {says_of[name]}" for name in table]
    raise reading.error(
        f"no column holds a delay, by its name or its unit. It has {listed(shown)}. If one does, pick it with --column."
    )


def _is_other(name: str) -> bool:
    """Whether a name is of another measure, as `response_size` and `rtt_jitter` are, and `packet_loss_rtt` is not."""
    telling = [word for word in words(name) if word in OTHER or word in DELAY]
    strong = bool(telling) and telling[-1] in DELAY - {"ping", "service", "response", "duration", "trip"}
    return bool(OTHER.intersection(telling)) and not (strong and not says(name, frozenset(["jitter", "std", "stddev"])))


def _names_a_time(name: str, cells: pd.Series) -> bool:
    own = [unit_in(cell) for cell in sample(cells, 20)]
    if says(name, TIME - SPAN) or set(words(name)) <= {"hour", "minute", "second", "day", "h"}:
        return bool(own) and all(own)
    return bool(unit_in(name)) or (bool(own) and all(own)) or (says(name, SPAN - {"t"}) and not runs_one_way(cells))


def _is_index(table: pd.DataFrame) -> bool:
    return any(not name.startswith("column ") for name in table)


def _rises(cells: pd.Series, alone: bool) -> bool:
    """A clock or a counter only rises, and a delay does not."""
    steps = np.diff(rough_numbers(cells.head(1000)))
    counted = says(str(cells.name), COUNTER) and (steps >= 0).all()
    return steps.size > 1 and bool(counted or ((steps == 1).all() if alone else (steps > 0).all()))
