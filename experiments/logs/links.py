"""One log, one link: picking rows with `--where`, and refusing to pool those of several links."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from timely_env.experiments.logs.cells import Mask, labels, sample
from timely_env.experiments.logs.columns import find_column
from timely_env.experiments.logs.names import LINK, OUTCOME, QUANTITY, is_label_of, says
from timely_env.experiments.logs.numbers import looks_numeric, rough_numbers
from timely_env.experiments.logs.reading import Reading, listed
from timely_env.experiments.logs.sends import SEQUENCE
from timely_env.experiments.logs.times import kind_of
from timely_env.numerics.decay import Array

MOST_LABELS = 100_000
#: Two groups of delays are unlike if one's median is so many times the other's, beyond chance.
UNLIKE = 1.5
#: What changes over time on one link.
_SPELL = frozenset(["cell", "cellid", "pci", "band", "mode", "phase", "spell", "regime", "weather", "day", "weekday"])


def conditions(
    reading: Reading, find: Callable[[str], str | None], columns: Sequence[str]
) -> dict[str, dict[str, str]]:
    """For each column that `--where` names: each condition, with its value."""
    found: dict[str, dict[str, str]] = {}
    for condition in reading.where:
        wanted, _, value = condition.partition("=")
        if (name := find(wanted.strip())) is None:
            _misses(reading, condition, f"it has no column {wanted!r}. Give --where one of: {listed(columns)}.")
        else:
            found.setdefault(name, {})[condition] = value.strip()
    return found


def chosen(reading: Reading, column: str, names: list[str], wanted: dict[str, str]) -> Mask | None:
    """Which of a column's values some condition picks, or None if none is for this log."""
    picked = np.zeros(len(names), bool)
    for condition, value in wanted.items():
        if any(hits := [_is_named(name, value) for name in names]):
            picked |= hits
            reading.notes.append(f"only {condition} (--where)")
        else:
            _misses(reading, condition, f"no row has {condition}. Give --where {column}= one of {listed(names)}.")
    return picked if picked.any() else None


def _is_named(name: str, value: str) -> bool:
    if value.casefold() in ("*", name.casefold(), *name.casefold().removesuffix(")").split(" (")):
        return True
    try:
        return len(name) < 16 and float(name) == float(value)
    except ValueError:
        return False


def _misses(reading: Reading, condition: str, message: str) -> None:
    if not reading.shared:
        raise reading.error(message)
    reading.unmatched[condition] = message


def several(reading: Reading, column: str, names: Sequence[str], why: str = "") -> ValueError:
    """The refusal to pool."""
    missed = "".join(f" Also, {message}" for message in reading.unmatched.values() if message.startswith("no row"))
    example = str(names[0]).partition(" (")[0][:60]
    return reading.error(
        f"it holds several {'runs' if column == 'run' else 'links or series'}{why}: {column!r} is {listed(names)}. "
        f"Pick one, as with --where '{column}={example}'. To pool them on purpose, pass --where '{column}=*'.{missed}"
    )


def pick_rows(reading: Reading, table: pd.DataFrame) -> tuple[pd.DataFrame, set[str]]:
    """The rows that `--where` picks, and the columns that it settles. One that the file lacks may be `run`."""
    kept, settled = np.ones(len(table), bool), set()
    wanted = conditions(
        reading, lambda name: find_column(reading, name) or ("run" if name == "run" else None), reading.fields
    )
    for name, values in wanted.items():
        found = labels(table[name], MOST_LABELS) if name in table else _runs(reading, table)
        if found is None:
            raise reading.error(f"column {name!r} has over {MOST_LABELS:,} values, so --where cannot pick by it.")
        if (
            picked := chosen(reading, name, [*found[1], ""][: len(found[1]) + (found[0].min() < 0)], values)
        ) is not None:
            kept &= picked[found[0]]
            settled.add(name)
    if not kept.any():
        raise reading.error("no row meets every --where. Leave one out.")
    return table if kept.all() else table[kept], settled


def _runs(reading: Reading, table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    starts = run_starts(reading, table)
    return np.searchsorted(starts, np.arange(len(table)), "right"), [str(n + 1) for n in range(starts.size + 1)]


def run_starts(reading: Reading, table: pd.DataFrame) -> np.ndarray:
    """The rows at which a new section starts: after one of a few comments or headers, or where a count starts again."""
    starts = np.unique(table.index.searchsorted(reading.breaks))
    found = [starts[(starts > 0) & (starts < len(table))] if starts.size <= 16 else starts[:0]]
    for name in table:
        if says(name, SEQUENCE) and len(table) > 1:
            numbers = rough_numbers(table[name])
            again = np.flatnonzero((numbers[1:] <= np.fmin.reduce(numbers) + 1) & (numbers[:-1] > numbers[1:] + 8)) + 1
            found.append(again[numbers[again - 1] < 2**16 - 1000])
    return np.unique(np.concatenate(found))


def check_one_link(
    reading: Reading, others: pd.DataFrame, delays: Array, times: Array | None, settled: set[str]
) -> None:
    """Stop if a column besides the delay's tells links apart: by its name, by its values, or as they differ."""
    for name in others:
        if name in settled or (kind := kind_of(others[name])) not in (None, "address"):
            continue
        named = is_label_of(name, LINK | QUANTITY) and not says(name, frozenset(["signal"]))
        text = not looks_numeric(others[name])
        if not named and (says(name, OUTCOME | _SPELL) or len(set(sample(others[name]))) > 64):
            continue
        found = labels(
            others[name], len(others) // 3 if named and len(others) < 3 * MOST_LABELS else MOST_LABELS if named else 64
        )
        if found is None or len(found[1]) < 2:
            continue
        codes, names = found
        if np.unique(codes[~np.isnan(delays) & (codes >= 0)]).size < 2:
            continue  # as where a router answers for a packet that is lost
        if named or kind == "address" or _take_turns(codes, len(names), times, text, delays):
            raise several(reading, name, names)
        if text and (why := _unlike(delays, codes)):
            raise several(reading, name, names, why)
    if "run" not in settled:
        check_runs(reading, delays, run_starts(reading, others))


def _take_turns(codes: np.ndarray, count: int, times: Array | None, text: bool, delays: Array) -> bool:
    """Whether the values come round in turn, with delays that differ, or each once at every time."""
    codes = codes[:100_000]
    if len(codes) < 10 * count or (codes[count:] == codes[:-count]).mean() < 0.9 or (np.diff(codes) == 0).mean() > 0.1:
        return False
    together = times is not None and text and (np.diff(times[: codes.size]) == 0).mean() > 0.4
    return together or bool(_unlike(delays[: codes.size], codes))


def check_runs(reading: Reading, delays: Array, starts: np.ndarray) -> None:
    """Runs with no name to tell them apart are pooled only if their delays are alike."""
    if starts.size:
        names = [str(place + 1) for place in range(starts.size + 1)]
        if why := _unlike(delays, np.repeat(np.arange(len(names)), np.diff(starts, prepend=0, append=delays.size))):
            raise several(reading, "run", names, why)
        reading.notes.append(f"{len(names):,} runs with like delays are pooled (--where run=1)")


def _unlike(delays: Array, codes: np.ndarray) -> str:
    """Why these groups cannot be of one link, if they cannot."""
    some = np.random.default_rng(0).integers(0, delays.size, 10**6) if delays.size > 10**6 else slice(None)
    known = pd.DataFrame({"delay": delays[some], "code": codes[some]}).dropna().query("code >= 0")
    groups = known.assign(rank=known["delay"].rank(pct=True)).groupby("code")
    found = groups.agg(median=("delay", "median"), rank=("rank", "mean"), size=("rank", "size")).query("size >= 10")
    if len(found) < 2:
        return ""
    low, high = found.loc[found["median"].idxmin()], found.loc[found["median"].idxmax()]
    error = np.sqrt((1 / low["size"] + 1 / high["size"]) / 12)  # of a difference in mean rank
    if high["median"] > UNLIKE * low["median"] and high["rank"] - low["rank"] > (3 + np.log10(len(found))) * error:
        return f", with median delays from {low['median']:.3g} to {high['median']:.3g}"
    return ""
