"""Reads the keyword `sources`: it checks each source's description, and builds its chain."""

import json
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from timely_env.numerics.decay import Array
from timely_env.slotted.chains import Chain, age_chain, own_chain, plant_penalty
from timely_env.utils import checks

MOST_SOURCES, MOST_STATES, MOST_LINK_STATES = 1000, 5000, 16
#: The states of all the sources, times the most outcomes that one state has.
MOST_OUTCOMES = 2 * 10**7
_OF_AN_AGE, _OF_A_CHAIN = (
    ("penalty", "max_age", "erasure", "link", "battery"),
    ("rest", "send", "cost", "samples", "features"),
)


def plain_sources(sources: Any) -> list[dict[str, Any]]:
    """The sources as JSON data. A penalty that is a function of the age becomes its table."""
    if not isinstance(sources, list | tuple) or not 1 <= len(sources) <= MOST_SOURCES:
        raise ValueError(f"sources must be a list of 1 to {MOST_SOURCES:,} dicts, got {reprlib.repr(sources)}.")
    return _each(_plain_source, sources)


def make_chains(sources: list[dict[str, Any]]) -> list[Chain]:
    """The chain of each of `plain_sources`. Like sources share one."""
    made: dict[str, Chain] = {}

    def chain(source: dict[str, Any]) -> Chain:
        if (key := json.dumps(source, sort_keys=True)) not in made:
            made[key] = _own(source) if set(source) & set(_OF_A_CHAIN) else _of_an_age(source)
            _check_one_class(made[key])
        return made[key]

    chains = _each(chain, sources)
    if (outcomes := sum(one.size for one in chains) * max(one.targets.shape[2] for one in chains)) > MOST_OUTCOMES:
        raise ValueError(
            f"sources have {outcomes:,} transitions, and the limit is {MOST_OUTCOMES:,}. Use fewer states."
        )
    return chains


def _each(function: Any, sources: Any) -> list[Any]:
    results = []
    for place, source in enumerate(sources):
        try:
            results.append(function(source))
        except (TypeError, ValueError) as error:
            raise ValueError(f"source {place}: {error}") from None
    return results


def _plain_source(source: Any) -> dict[str, Any]:
    if not isinstance(source, Mapping):
        raise ValueError(f'it must be a dict such as {{"penalty": [1, 4, 9], "erasure": 0.3}}, got {source!r:.40}.')
    checks.known_keywords("key", source, (*_OF_AN_AGE, *_OF_A_CHAIN))
    if callable(penalty := source.get("penalty")):
        source = {**source, "penalty": [penalty(age) for age in range(1, _cap(source) + 1)]}
    return _plain(source)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items() if part is not None}
    if hasattr(value, "toarray") or hasattr(value, "__array__"):
        return np.asarray(value.toarray() if hasattr(value, "toarray") else value).tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(part) for part in value]
    if not isinstance(value, int | float | str):
        raise ValueError(f"its values must be numbers, lists or dicts, got {value!r:.40}.")
    return value


def _cap(source: Mapping[str, Any]) -> int:
    if source.get("max_age") is None:
        raise ValueError("this penalty needs max_age, the cap on the age. Add one such as 30.")
    return checks.whole("max_age", source["max_age"], 1, MOST_STATES)


def _numbers(name: str, value: Any, dimensions: int) -> Array:
    try:
        numbers = np.array(value, ndmin=dimensions)
    except ValueError:  # its rows differ in length
        numbers = np.array(None)
    if numbers.dtype.kind not in "iuf" or numbers.ndim != dimensions or not numbers.size:
        kind = "a list of numbers" if dimensions == 1 else "a matrix, as a list of rows of one length"
        raise ValueError(f"{name} must be {kind}, got {reprlib.repr(value)}.")
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, and holds {numbers[~np.isfinite(numbers)][0]}. Give a number there.")
    return numbers.astype(np.float64)


def _check_keys(name: str, value: Any, needed: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a dict of {' and '.join(needed or optional)}, got {reprlib.repr(value)}.")
    checks.known_keywords(f"key of {name}:", value, (*needed, *optional))
    if missing := [key for key in needed if key not in value]:
        raise ValueError(f"{name} needs {', '.join(needed)}. Add {missing[0]}.")


def _stochastic(name: str, value: Any, states: int, of: str) -> Array:
    matrix = _numbers(name, value, 2)
    if matrix.shape != (states, states):
        raise ValueError(
            f"{name} has shape {matrix.shape}, and {of} has {states} entries. Give a row and a column for each."
        )
    if matrix.min() < 0:
        raise ValueError(f"{name} holds {matrix.min():g}. Give probabilities, and not rates.")
    sums = matrix.sum(axis=1, keepdims=True)
    for row in np.flatnonzero(np.abs(sums - 1) > 1e-6):
        raise ValueError(f"row {row} of {name} sums to {sums[row, 0]:g}. Each row must sum to 1, over the next states.")
    return matrix / sums


def _chances(name: str, value: Any) -> Array:
    chances = _numbers(name, value, 1)
    for wrong in chances[(chances < 0) | (chances > 1)]:
        raise ValueError(f"{name} is a probability, got {wrong:g}. For 30%, pass 0.3.")
    return chances


def _of_an_age(source: dict[str, Any]) -> Chain:
    if "penalty" not in source:
        raise ValueError("it needs a penalty, or else the matrices rest and send, and a cost.")
    penalty, capacity, harvest = _penalty(source), None, 0.0
    if "link" in source:
        if "erasure" in source:
            raise ValueError("it has both erasure and link. Put the erasure of each state in link.")
        _check_keys("link", link := source["link"], ("transitions", "erasure"))
        erasures = _chances("link's erasure", link["erasure"])
        checks.whole("the link's number of states", erasures.size, 1, MOST_LINK_STATES)
        moves = _stochastic("link's transitions", link["transitions"], erasures.size, "its erasure")
    else:
        moves, erasures = np.ones((1, 1)), _chances("erasure", checks.number("erasure", source.get("erasure", 0)))
    if "battery" in source:
        _check_keys("battery", battery := source["battery"], ("capacity", "harvest"))
        capacity = checks.whole("battery's capacity", battery["capacity"], 1, MOST_STATES)
        harvest = float(_chances("battery's harvest", checks.number("battery's harvest", battery["harvest"]))[0])
    if (states := penalty.size * erasures.size * ((capacity or 0) + 1)) > MOST_STATES:
        raise ValueError(f"it has {states:,} states, and the limit is {MOST_STATES:,}. Lower max_age or the capacity.")
    return age_chain(penalty, moves, erasures, capacity, harvest)


def _penalty(source: dict[str, Any]) -> Array:
    if not isinstance(given := source["penalty"], Mapping):
        table = _numbers("penalty", given, 1)
        if source.get("max_age", table.size) != table.size:
            raise ValueError(f"penalty lists {table.size} ages, and max_age is {source['max_age']}. Leave max_age out.")
        return table
    if set(given) & set("ACQR"):
        table = _of_a_plant(given, _cap(source))
    else:
        _check_keys("penalty", given, (), ("weight", "power"))
        weight, power = (
            checks.positive(f"penalty's {key}", given.get(key, 1), or_zero=True) for key in ("weight", "power")
        )
        with np.errstate(over="ignore"):
            table = weight * np.arange(1.0, _cap(source) + 1) ** power
    if not np.isfinite(table).all():
        raise ValueError(f"penalty is not finite from age {np.isfinite(table).argmin() + 1} on. Lower max_age.")
    return table


def _of_a_plant(given: Mapping[str, Any], cap: int) -> Array:
    _check_keys("a plant", given, tuple("ACQR"))
    a, c, q, r = (_numbers(name, given[name], 2) for name in "ACQR")
    states, outputs = len(a), len(c)
    for name, matrix, shape in (
        ("A", a, (states, states)),
        ("C", c, (outputs, states)),
        ("Q", q, (states, states)),
        ("R", r, (outputs, outputs)),
    ):
        if matrix.shape != shape:
            raise ValueError(f"{name} has shape {matrix.shape}, which does not fit A and C. Give it shape {shape}.")
        if name in "QR" and not (np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() >= -1e-12):
            raise ValueError(f"{name} is a covariance. Make it symmetric, with no negative eigenvalue.")
    try:
        return plant_penalty(a, c, q, r, cap)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(
            "this plant has no steady Kalman filter. Give a C that sees every unstable mode of A."
        ) from None


def _own(source: dict[str, Any]) -> Chain:
    _check_keys("a chain of your own", source, _OF_A_CHAIN[:3], _OF_A_CHAIN[3:])
    cost = _numbers("cost", source["cost"], 1)
    checks.whole("the number of states", cost.size, 1, MOST_STATES)
    matrices = np.array([_stochastic(name, source[name], cost.size, "cost") for name in ("rest", "send")])
    samples = _numbers("samples", source.get("samples", [1] * cost.size), 1)
    if samples.size != cost.size or not np.isin(samples, (0, 1)).all():
        raise ValueError(
            f"samples must have a 0 or a 1 for each of the {cost.size} states: whether a send counts there."
        )
    features = None
    if "features" in source:
        features = _numbers("features", source["features"], max(np.ndim(source["features"][:1]), 1))
        features = features.reshape(len(features), -1).astype(np.float32)
        if len(np.unique(features, axis=0)) != len(features) or len(features) != cost.size:
            raise ValueError(f"features must have a different row for each of the {cost.size} states. Add a column.")
    return own_chain(matrices, cost, samples, features)


def _check_one_class(chain: Chain) -> None:
    """With two sets of states that no action leaves, the long-run cost would depend on the start."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    moves = (chain.matrices[0] + chain.matrices[1]).tocoo()
    count, classes = connected_components(moves, connection="strong")
    if count - len(set(classes[moves.row][classes[moves.row] != classes[moves.col]])) > 1:
        raise ValueError(
            "it has several sets of states that it can never leave, so its long-run cost depends on its start. Give "
            "each a small chance of leading to the others."
        )
