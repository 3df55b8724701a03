"""The exact optimum, by relative value iteration on the joint state.

The joint matrix is never built. Each source's own is applied along its axis, and sets of sources that begin alike share
that work. A budget is met through its Lagrange dual, by cutting planes.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from timely_env.numerics.decay import Array
from timely_env.numerics.jit import compiled
from timely_env.slotted.chains import REST, SEND, Chain
from timely_env.slotted.simulator import MOST_SUBSETS, count_subsets, subsets

#: The most joint states, and the most of those times the sets of sources, that are solved exactly.
MOST_STATES, MOST_WORK = 2 * 10**6, 3 * 10**7
#: The share of a sweep's change that is taken. Below 1, periodic chains converge too.
DAMPING = 0.85
#: The relative width at which a bracket is closed, and the widest that rounding may leave it.
TOLERANCE, WIDEST = 1e-9, 1e-5
#: An iteration is given up if so many sweeps take less than 1% off its error.
PATIENCE = 1000


def is_solvable(chains: Sequence[Chain], channels: int) -> bool:
    """Whether a system is small enough for the exact optimum."""
    states, sets = math.prod(chain.size for chain in chains), count_subsets(len(chains), channels)
    return states <= MOST_STATES and sets <= MOST_SUBSETS and states * sets <= MOST_WORK and len(chains) <= 30


class _Solved(NamedTuple):
    """The best policy at one price, a bound on its Lagrangian, and its long-run error, rate and time at each cap."""

    price: float
    policy: NDArray[np.uint16]
    lower: float
    mse: float
    rate: float
    capped: Array


class Iteration:
    """The joint chain, and the relative values so far."""

    def __init__(self, chains: Sequence[Chain], channels: int, starts: Sequence[Array]) -> None:
        self._chains, self._channels, self._shape = chains, channels, tuple(chain.size for chain in chains)
        self._sets = subsets(len(chains), channels)
        self._numbers = {tuple(row): number for number, row in enumerate(self._sets.tolist())}
        self._backward = [[one.tocsr() for one in chain.matrices] for chain in chains]
        self._forward = [[one.T.tocsr() for one in chain.matrices] for chain in chains]
        self.cost = reduce(np.add.outer, [chain.cost for chain in chains]).ravel()
        self._starts, self.values = starts, np.zeros(self.cost.size)
        self._spare = np.empty((len(chains), self.cost.size))

    def _along(self, k: int, matrix: Any, table: Array, out: Array, added: Array, keep: bool = False) -> Array:
        """`out` becomes a matrix times `table` along axis k, plus `added` on that axis, plus itself if it is kept."""
        shape = (-1, self._shape[k], math.prod(self._shape[k + 1 :]))
        compiled(_apply)(
            matrix.indptr, matrix.indices, matrix.data, table.reshape(shape), added, keep, out.reshape(shape)
        )
        return out

    def backups(self, table: Array, price: float, sent: tuple[bool, ...] = ()) -> Iterator[tuple[int, Array]]:
        """For each set of senders, its number and the mean of `table` after it, with the price of its samples."""
        if (k := len(sent)) == len(self._chains):
            yield self._numbers[sent], table
            return
        for action in (REST, SEND)[: 1 + (sum(sent) < self._channels)]:
            charge = action * price * self._chains[k].samples
            yield from self.backups(
                self._along(k, self._backward[k][action], table, self._spare[k], charge), price, (*sent, bool(action))
            )

    def _advance(self, chances: Array, policy: NDArray[np.uint16], out: Array, sent: tuple[bool, ...] = ()) -> Array:
        """The distribution a slot later, of those states whose senders begin as `sent`, moved along the later axes."""
        if (k := len(sent)) == len(self._chains):
            return np.multiply(chances, policy == self._numbers[sent], out=out)
        for action in (REST, SEND)[: 1 + (sum(sent) < self._channels)]:
            part = self._advance(chances, policy, self._spare[k], (*sent, bool(action)))
            self._along(k, self._forward[k][action], part, out, np.zeros(self._shape[k]), keep=bool(action))
        return out

    def solve(self, price: float) -> _Solved:
        """Iterate from the values in hand. The least and the greatest change in a sweep bracket the optimum (Odoni)."""
        best, policy, progress = np.empty_like(self.values), np.zeros(self.values.size, np.uint16), _Progress()
        while True:
            best[:] = np.inf
            for number, backup in self.backups(self.values, price):
                compiled(_keep_least)(backup, number, best, policy)
            low, high, largest = compiled(_update)(self.values, best, self.cost)
            size = max(abs(low), abs(high))
            if high - low <= max(TOLERANCE * size, min(2e-15 * largest, WIDEST * size)):
                return _Solved(price, policy, low, *self._evaluate(policy))
            progress.check(high - low)

    def _evaluate(self, policy: NDArray[np.uint16]) -> tuple[float, float, Array]:
        """A policy's long-run error, rate and time at the caps, from the floor's steady state."""
        chances, progress = reduce(np.multiply.outer, self._starts).ravel(), _Progress()
        change, weights = np.empty_like(chances), np.abs(self.cost) + 1e-300
        while True:
            self._advance(chances, policy, change)
            change -= chances
            chances += DAMPING * change
            if (
                moved := float(np.abs(change, out=change) @ weights / (chances @ weights) + change.sum())
            ) < TOLERANCE / 30:
                break
            progress.check(moved)
        rate, capped = 0.0, np.empty(len(self._chains))
        for k, chain in enumerate(self._chains):
            shape = (-1, chain.size, math.prod(self._shape[k + 1 :]))
            rate += float((chances * self._sets[policy, k]).reshape(shape).sum(axis=(0, 2)) @ chain.samples)
            capped[k] = chances.reshape(shape).sum(axis=(0, 2)) @ chain.capped
        return float(chances @ self.cost), rate, capped


class _Progress:
    """Ends an iteration whose error has stopped falling."""

    def __init__(self) -> None:
        self._sweeps, self._before = 0, math.inf

    def check(self, error: float) -> None:
        self._sweeps += 1
        if self._sweeps % PATIENCE == 0:
            if error > 0.99 * self._before or self._sweeps > 500 * PATIENCE:
                raise ValueError(
                    "this system's optimum cannot be found. Either it depends on the start, as if two links repeat in "
                    "step or a state cannot be left, or the penalties span too many digits. Add a little randomness to "
                    "such a chain, or lower max_age."
                )
            self._before = error


def solve(
    chains: Sequence[Chain], channels: int, max_rate: float | None, starts: Sequence[Array], guess: float
) -> dict[str, Any]:
    """The optimum's arrays. `guess` is a price to start from.

    `policies` has the action in each joint state for a sensor that is behind its budget, and for one that is not. Both
    are optimal at the price, so changing between them as the debt says spends the budget exactly, at no loss.
    """
    iteration = Iteration(chains, channels, starts)
    eager = thrifty = iteration.solve(0.0)
    budget, price, lower = max_rate or math.inf, 0.0, eager.lower
    if eager.rate > budget * (1 + TOLERANCE):
        eager, thrifty = _around_the_price(iteration, eager, budget, guess or 0.1 * abs(eager.mse) / budget or 1.0)
        price = (thrifty.mse - eager.mse) / (eager.rate - thrifty.rate)
        price = min(max(price, eager.price), thrifty.price)  # which only rounding can put it outside
        lower = iteration.solve(price).lower - price * budget
    share = (budget - thrifty.rate) / (eager.rate - thrifty.rate) if price else 1.0
    mse, capped = (share * getattr(eager, name) + (1 - share) * getattr(thrifty, name) for name in ("mse", "capped"))
    values = (iteration.values - iteration.values.min()).astype(np.float32)
    policies = np.array([eager.policy, thrifty.policy] if price else [eager.policy])
    return {"numbers": np.array([mse, price, lower]), "values": values, "policies": policies, "capped": capped}


def _around_the_price(iteration: Iteration, eager: _Solved, budget: float, guess: float) -> tuple[_Solved, _Solved]:
    """The best policies at two prices a hair apart: the first overspends, and the second does not."""
    price, stride = guess, 1.1
    while (thrifty := iteration.solve(price)).rate > budget:
        eager, price, stride = thrifty, price * stride, stride**2
    for _ in range(100):
        if thrifty.price - eager.price <= 4e-6 * thrifty.price or thrifty.price < 1e-9 * guess:
            break
        # Their Lagrangians are lines that touch the concave dual, and they meet at its peak unless a third cuts it off.
        price = (thrifty.mse - eager.mse) / (eager.rate - thrifty.rate)
        price = min(max(price, eager.price + 1e-6 * thrifty.price), thrifty.price * (1 - 1e-6))
        if thrifty.price - price > price - eager.price:  # lean towards the further end, so that both ends close in
            found = iteration.solve(price + 1e-6 * thrifty.price)
        else:
            found = iteration.solve(price - 1e-6 * thrifty.price)
        eager, thrifty = (found, thrifty) if found.rate > budget else (eager, found)
    return eager, thrifty


def _apply(starts: Array, columns: Array, entries: Array, table: Array, added: Array, keep: bool, out: Array) -> None:
    if table.shape[2] == 1:  # along the last axis, a row is one number
        for before in range(table.shape[0]):
            for state in range(table.shape[1]):
                total = (out[before, state, 0] if keep else 0.0) + added[state]
                for place in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
                    total += entries[place] * table[before, np.uint64(columns[place]), 0]
                out[before, state, 0] = total
        return
    for before in range(table.shape[0]):
        for state in range(table.shape[1]):
            row = out[before, state]
            for after in range(row.size):
                row[after] = (row[after] if keep else 0.0) + added[state]
            for place in range(starts[state], starts[state + 1]):
                entry, source = entries[place], table[before, columns[place]]
                for after in range(row.size):
                    row[after] += entry * source[after]


def _keep_least(backup: Array, number: int, best: Array, policy: Array) -> None:
    for state in range(best.size):
        if backup[state] < best[state] or (backup[state] == best[state] and number < policy[state]):
            best[state], policy[state] = backup[state], number


def _update(values: Array, best: Array, cost: Array) -> tuple[float, float, float]:
    """Move the values towards their backup. Return the least and the greatest change, and the largest value."""
    low, high, largest, first = np.inf, -np.inf, 0.0, cost[0] + best[0] - values[0]
    for state in range(values.size):
        change = cost[state] + best[state] - values[state]
        values[state] += DAMPING * (change - first)
        low, high, largest = min(low, change), max(high, change), max(largest, abs(values[state]))
    return low, high, largest
