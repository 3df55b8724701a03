"""Rules that pick a process for each sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from timely_env.model.system import System
from timely_env.numerics.decay import Array, staleness
from timely_env.theory.renewal.busy import service_span
from timely_env.theory.rules import Decision, Rule


@dataclass(frozen=True)
class InOrder(Rule):
    """The paper's order, a sample at a time. `rule` sets the wait before each cycle from the busy time.

    Its memory has a row each for: whether it has begun, the process that it sampled, that process's
    neighbour's age then, and the cycle's busy time so far. With one process, each sample is a cycle.
    """

    rule: Rule
    system: System

    def decide(self, busy: Array, ages: Array, memory: Any = None) -> Decision:
        processes, count = ages.shape
        if processes == 1:
            return Decision(self.rule.decide(ages[0], ages).wait, np.zeros(count, np.intp))
        begun, sampled, neighbour_age, busy = np.zeros((4, count)) if memory is None else memory
        last, columns = sampled.astype(np.intp), np.arange(count)
        neighbour = ages[(last + 1) % processes, columns]
        busy = np.where(begun, busy + np.maximum(neighbour - neighbour_age, 0.0), self.system.mean_busy)
        # A sample that got through leaves its process no older than the next in line.
        done = ages[last, columns] <= neighbour if self.system._retry else np.ones(count, bool)
        starting = (begun == 0) | (done & (last == processes - 1))
        process = np.where(starting, 0, last + done)
        wait = np.where(starting, self.rule.decide(busy, ages).wait, 0.0)
        neighbour_age = ages[(process + 1) % processes, columns] + wait
        return Decision(wait, process, np.stack([np.ones(count), process, neighbour_age, busy * ~starting]))


@dataclass(frozen=True)
class Priority(Rule):
    """The same wait before every sample, and then the process of the highest priority."""

    priority: Callable[[Array], Array]
    wait: float

    def decide(self, busy: Array, ages: Array, memory: Any = None) -> Decision:
        return Decision(np.full(ages.shape[1], self.wait), self.priority(ages + self.wait).argmax(axis=0))


class ExpectedFall:
    """Each process's expected fall in MSE at the delivery of a sample taken now."""

    def __init__(self, system: System) -> None:
        self._rates = system.decay_rates[:, None]
        self._most = ((1 - system.erasure) * system.variances * (1 - service_span(system).stale))[:, None]

    def __call__(self, ages: Array) -> Array:
        return self._most * staleness(self._rates * ages)
