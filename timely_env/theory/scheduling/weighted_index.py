"""The weighted index rule, and its worth on fixed draws."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from timely_env.dynamics import SCHEDULING
from timely_env.dynamics.base import Seen
from timely_env.model.system import System
from timely_env.numerics.decay import Array
from timely_env.numerics.elementary import decay, undecay
from timely_env.numerics.jit import compiled, helper
from timely_env.theory.renewal.busy import service_span
from timely_env.theory.rules import Decision, Rule
from timely_env.theory.simulated.trials import FIRST_SEED


class Knobs(NamedTuple):
    """The rule's times.

    Attributes:
        unit: With `spacing`, places an age in the tables, as in `Relaxation`.
        lead: How far ahead the indices are read, to choose the process.
        haste: How much sooner a sample goes when a second process is due at the same time.
        apart: The time between two processes that are due, over which that haste falls by a factor of e.
        longest: The longest wait for a process to fall due.
        pad: Added to every wait, where no level would keep the budget.
    """

    unit: float
    spacing: float
    lead: float
    haste: float
    apart: float
    longest: float
    pad: float = 0.0


@dataclass(frozen=True, eq=False)
class WeightedIndex(Rule):
    """Wait until a process is `due`, as its weighted index has reached the level. Then sample the highest."""

    indices: Array
    due: Array
    knobs: Knobs

    def decide(self, seen: Seen, memory: Any = None) -> Decision:
        ages = np.ascontiguousarray(seen.ages.T)
        waits, processes = np.empty(len(ages)), np.empty(len(ages), np.intp)
        compiled(_decide_all)(self.indices, self.due, np.array(self.knobs), ages, waits, processes)
        return Decision(waits, processes)


@helper
def _decide(indices: Array, due: Array, knobs: Array, ages: Array, n: int) -> tuple[float, int]:
    unit, spacing, lead, haste, apart, longest, pad = (
        knobs[0], knobs[1], knobs[2], knobs[3], knobs[4], knobs[5], knobs[6],
    )  # fmt: skip
    first = second = np.inf
    for k in range(due.size):
        left = due[k] - ages[n, k]
        first, second = min(first, left), min(second, max(first, left))
    if -3 * abs(haste) < first < longest:
        first -= haste * math.exp((first - second) / apart)
    wait, process, highest = min(max(first, 0.0), longest) + pad, 0, -np.inf
    for k in range(due.size):
        place = min(math.log1p(max(ages[n, k] + wait + lead, 0.0) / unit) / spacing, indices.shape[1] - 1.001)
        cell = int(place)
        index = indices[k, cell] + (place - cell) * (indices[k, cell + 1] - indices[k, cell])
        process, highest = (k, index) if index > highest else (process, highest)
    return wait, process


def _decide_all(indices: Array, due: Array, knobs: Array, ages: Array, waits: Array, picks: NDArray[np.intp]) -> None:
    for n in range(len(ages)):
        waits[n], picks[n] = _decide(indices, due, knobs, ages, n)


class Draws:
    """One long run's service times and erasures, in their exact proportions and a fixed random order."""

    def __init__(self, system: System, steps: int, seed: int) -> None:
        burn_in, rng = min(SCHEDULING.memory(system) // 2, 2**17), np.random.default_rng([FIRST_SEED, seed])
        steps, span, rates = max(steps, burn_in), service_span(system), system.stale_rates
        even = (np.arange(steps) + 0.5) / steps
        draws = rng.permutation(np.abs(system.law.exceeded(even))), rng.permutation(even < system.erasure)
        processes = np.array([rates, system.stale_mses / rates, span.stale, span.ramp])
        self._run = (processes, *draws, burn_in, span.mean, -1.0 if system.feedback else system.erasure)

    def play(self, rule: WeightedIndex) -> tuple[float, float]:
        """The rule's MSE and rate."""
        return compiled(_play)(rule.indices, rule.due, np.array(rule.knobs), *self._run)


def _play(
    indices: Array,
    due: Array,
    knobs: Array,
    processes: Array,
    services: Array,
    erased: NDArray[np.bool_],
    burn_in: int,
    mean: float,
    unseen: float,
) -> tuple[float, float]:
    """Each step counts for its mean given the ages, which leaves out the luck of its own service time.

    Without feedback `unseen` is the chance of an erasure, and the ages are those that the sensor believes.
    """
    ages = mean * np.arange(1.0, due.size + 1).reshape(1, -1)
    rates, weights, stale, ramped = processes[0], processes[1], processes[2], processes[3]
    error = waited = 0.0
    for step in range(-burn_in, services.size):  # a negative step takes a draw from the end
        wait, process = _decide(indices, due, knobs, ages, 0)
        if step >= 0:
            waited += wait
            for k in range(due.size):
                sent, ramp = decay(rates[k] * (ages[0, k] + wait))
                before = decay(rates[k] * ages[0, k])[1] if wait else ramp
                error += weights[k] * (ramp - before + ramped[k] + sent * stale[k])
        kept = ages[0, process] + wait
        if unseen >= 0:
            kept = undecay(unseen * decay(rates[process] * kept)[0]) / rates[process]
        elif not erased[step]:
            kept = 0.0
        for k in range(due.size):
            ages[0, k] += wait + services[step]
        ages[0, process] = kept + services[step]
    duration = waited + mean * services.size
    return error / duration, services.size / duration
