"""A source as a finite Markov chain, and how one is built from an age penalty, a link with states and a battery."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from timely_env.numerics.decay import Array

REST, SEND = 0, 1
#: The parts of a state, in the order in which an observation shows them. A chain of the user's own has only the first.
AGE, LINK, CHARGE = range(3)


class Part(NamedTuple):
    """One coordinate of a state: which it is, its value in each state, and the value that is shown as 1."""

    kind: int
    values: NDArray[np.int64]
    full: int


@dataclass(frozen=True, eq=False)
class Chain:
    """One source. Its states are numbered in the C order of its `parts`.

    Attributes:
        targets: The states that can follow each action and state, shape (2, states, outcomes).
        chances: Their probabilities. A link's own move varies slowest among them, so that one uniform draw moves the
            link alike under both actions, which keeps policies on common random numbers.
        cost: The error of a slot that starts in each state.
        samples: The samples that a send counts, in each state.
        features: What the user shows of each state, in place of its number.
        has_age: Whether its first part is an age.
    """

    targets: NDArray[np.int32]
    chances: Array
    cost: Array
    samples: Array
    parts: tuple[Part, ...]
    features: Array | None = None
    has_age: bool = field(default=False, kw_only=True)

    @property
    def size(self) -> int:
        """The number of states."""
        return self.cost.size

    @cached_property
    def matrices(self) -> tuple[Any, Any]:
        """The sparse transition matrices for resting and for sending."""
        from scipy.sparse import csr_array  # slow to import

        rows = np.repeat(np.arange(self.size), self.targets.shape[2])
        rest, send = (
            csr_array((chances.ravel(), (rows, targets.ravel())), shape=(self.size, self.size))
            for chances, targets in zip(self.chances, self.targets, strict=True)
        )
        rest.eliminate_zeros(), send.eliminate_zeros()
        return rest, send

    @property
    def capped(self) -> NDArray[np.bool_]:
        """The states at the cap on the age, if the penalty was still growing there."""
        if not self.has_age or (cap := self.parts[0].full) == 1:
            return np.zeros(self.size, bool)
        ages = self.parts[0].values
        return (ages == cap) & (self.cost[ages == cap].max() > self.cost[ages == cap - 1].max())

    def fall_in(self, values: Array) -> Array:
        """How much lower a function of the state is after a send than after a rest, in the mean."""
        return self.matrices[REST] @ values - self.matrices[SEND] @ values


def age_chain(penalty: Array, moves: Array, erasures: Array, capacity: int | None, harvest: float) -> Chain:
    """A source whose state is its age, its link's state, and its battery's charge. With none, it never runs out."""
    shape = (penalty.size, erasures.size, (capacity or 0) + 1)
    older, link, charge = np.indices(shape).reshape(3, -1)  # the age less 1
    can_send = (charge > 0) | (capacity is None)
    harvests = ((1, harvest), (0, 1 - harvest)) if capacity else ((0, 1.0),)
    targets, chances = [], []
    for sends in (np.zeros_like(can_send), can_send):
        arrival, left = sends * (1 - erasures[link]), charge - sends * bool(capacity)
        fates = ((0 * older, arrival), (np.minimum(older + 1, penalty.size - 1), 1 - arrival))
        for after, (gained, luck), (age, fate) in itertools.product(range(shape[1]), harvests, fates):
            targets.append(np.ravel_multi_index((age, after, np.minimum(left + gained, shape[2] - 1)), shape))
            chances.append(moves[link, after] * luck * fate)
    parts = [Part(AGE, older + 1, shape[0]), Part(LINK, link, shape[1] - 1), Part(CHARGE, charge, shape[2] - 1)]
    by_state = (np.reshape(table, (2, -1, older.size)).transpose(0, 2, 1).copy() for table in (targets, chances))
    kept = tuple(part for part in parts if part.full)
    samples = can_send.astype(np.float64)
    return Chain(next(by_state).astype(np.int32), next(by_state), penalty[older], samples, kept, has_age=True)


def own_chain(matrices: Array, cost: Array, samples: Array, features: Array | None) -> Chain:
    """A source with the user's matrices, of shape (2, states, states)."""
    width = int((matrices > 0).sum(axis=2).max())
    targets = np.argsort(matrices <= 0, axis=2, kind="stable")[..., :width]
    part = Part(AGE, np.arange(cost.size), max(cost.size - 1, 1))
    return Chain(targets.astype(np.int32), np.take_along_axis(matrices, targets, 2), cost, samples, (part,), features)


def plant_penalty(a: Array, c: Array, q: Array, r: Array, cap: int) -> Array:
    """The trace of a steady Kalman filter's error covariance, after 1 to `cap` steps with no measurement."""
    from scipy.linalg import solve_discrete_are  # slow to import

    covariance, traces = solve_discrete_are(a.T, c.T, q, r), np.empty(cap)  # which is the error after one step
    with np.errstate(over="ignore", invalid="ignore"):
        for age in range(cap):
            traces[age], covariance = np.trace(covariance), a @ covariance @ a.T + q
    return traces
