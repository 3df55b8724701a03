"""The indices of the slotted tier's baselines. A docstring here is a row in the docs."""

import functools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from timely_env.numerics.decay import Array
from timely_env.slotted.policies import ByIndex, Scheduler
from timely_env.slotted.relaxation import whittle_indices

if TYPE_CHECKING:
    from timely_env.slotted.model import Slotted

#: Whittle's index takes a linear solve for each state of the largest source. This limits those times all the states.
MOST_INDEX_WORK = 3 * 10**7
#: The copies and slots of each trial that picks the best policy known.
COPIES, SLOTS = 32, 1024


def oldest_first(model: "Slotted") -> tuple[Array, float]:
    """Send the oldest sources, whatever their weights, links and batteries. The first wins a tie."""
    return np.concatenate([1.0 * chain.parts[0].values for chain in model.chains]), 0.0


def greedy(model: "Slotted") -> tuple[Array, float]:
    """Send the sources whose cost in the next slot is expected to fall most."""
    return np.concatenate([chain.fall_in(chain.cost) for chain in model.chains]), 0.0


def max_weight(model: "Slotted") -> tuple[Array, float]:
    """Send the sources whose cost times age is expected to fall most. For weighted ages, that is Kadota's rule."""
    return np.concatenate([chain.fall_in(chain.cost * chain.parts[0].values) for chain in model.chains]), 0.0


def whittle(model: "Slotted") -> tuple[Array, float]:
    """Send the sources with the highest Whittle indices. It warns of a source that is not indexable."""
    indices, indexable = whittle_indices(model.chains)
    if not indexable.all():
        warnings.warn(
            f"source {indexable.argmin()} is not indexable, so it has no Whittle index. The baseline whittle takes the "
            "least charge at which each state rests. lp-index needs no such condition.",
            stacklevel=2,
        )
    return indices, model.relaxed.price if model.max_rate else 0.0


def lp_index(model: "Slotted") -> tuple[Array, float]:
    """Send the sources for which that saves most in the long run, by the linear programme that gives the bound."""
    return model.relaxed.savings, model.relaxed.price


INDICES = {
    "oldest-first": oldest_first,
    "greedy": greedy,
    "max-weight": max_weight,
    "whittle": whittle,
    "lp-index": lp_index,
}


def index_policies(model: "Slotted") -> dict[str, Scheduler]:
    """Those that have a meaning for these sources."""
    sizes = [chain.size for chain in set(model.chains)]
    unfit = {"whittle"} if max(sizes) * sum(sizes) > MOST_INDEX_WORK else set()
    unfit |= set() if all(chain.has_age for chain in model.chains) else {"oldest-first", "max-weight"}
    return {
        name: ByIndex(model, functools.partial(table, model)) for name, table in INDICES.items() if name not in unfit
    }


def best_of(model: "Slotted") -> dict[str, Any]:
    """The name of the baseline that does best in one trial, and its error, with a standard error, from another."""
    policies = {"floor": model.floor} | model.baselines()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is not indexable")  # which matters only to one who asks for whittle
        name = min(policies, key=lambda name: _errors(model, policies[name], 0).mean())
        errors = _errors(model, policies[name], 1)
    return {"name": name, "numbers": np.array([errors.mean(), errors.std(ddof=1) / np.sqrt(errors.size)])}


def _errors(model: "Slotted", policy: Scheduler, seed: int) -> Array:
    """Each copy's mean error, with the budget's price on any samples that it leaves unspent refunded.

    The drift of the relaxation's values is a control variate: its mean is 0, and it takes out most of the noise.
    """
    rng, relaxed = np.random.default_rng([2**40, seed]), model.relaxed
    states, memory, sums = model.initial(COPIES, rng), None, np.zeros(COPIES)
    for slot in range(-model.burn_in, SLOTS):
        sends, memory = policy.decide(states, np.zeros(COPIES) if memory is None else memory)
        drift = relaxed.drifts[sends.astype(np.intp), states].sum(axis=1)
        _, error, _, samples = model.transition(states, model.actions_for(sends), rng)
        sums += (slot >= 0) * (drift + error + relaxed.price * np.subtract(samples, model.max_rate or 0.0))
    return sums / SLOTS
