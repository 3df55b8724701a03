"""Each source alone, with a charge for sending: Whittle's relaxation, its lower bound, and Whittle's index.

The relaxation asks that the channels and the budget suffice only in the mean. That is a linear programme over each
source's occupation measure. It is solved by column generation (Dantzig and Wolfe), in time linear in the sources.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from timely_env.numerics.decay import Array
from timely_env.slotted.chains import Chain

#: So slight a discount changes no figure, and keeps the equations solvable under a policy with several closed classes.
DISCOUNT = 1 - 1e-10
TOLERANCE, MOST_ROUNDS = 1e-8, 200


class Relaxed(NamedTuple):
    """The relaxation's solution.

    Attributes:
        bound: An error that no policy beats.
        price: The Lagrange multiplier of the budget.
        drifts: For resting and for sending, the expected change in each state's relative value over a slot.
        capped: Each source's share of the time at a cap where its penalty still grows.
    """

    bound: float
    price: float
    drifts: Array
    capped: Array

    @property
    def savings(self) -> Array:
        """For each state of each source, what a send saves in the long run, before any charge."""
        return self.drifts[0] - self.drifts[1]


class _Alone:
    """The distinct chains, as one block-diagonal Markov decision process."""

    def __init__(self, chains: Sequence[Chain]) -> None:
        from scipy import sparse  # slow to import

        counts = Counter(chains)
        self.chains, self.counts = list(counts), np.array(list(counts.values()))
        sizes = np.array([chain.size for chain in self.chains])
        self.firsts, self.owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(sizes.size), sizes)
        self.rest, self.send = (sparse.block_diag([one.matrices[a] for one in self.chains], "csr") for a in (0, 1))
        self.cost, self.samples, self.capped = (
            np.concatenate([getattr(one, name) for one in self.chains]) for name in ("cost", "samples", "capped")
        )
        states = np.arange(sizes.sum())
        # A source's first state has the value 0, so its column is free to stand for the source's mean cost.
        self._gains = sparse.csr_array((np.ones(states.size), (states, self.firsts[self.owners])), self.rest.shape)
        self._others = sparse.diags_array(1.0 * ~np.isin(states, self.firsts))
        places = dict(zip(self.chains, range(sizes.size), strict=True))
        self.places = np.array([places[chain] for chain in chains])

    def evaluate(self, sends: NDArray[np.bool_], amounts: Array) -> tuple[Array, Array]:
        """For each column of `amounts`: each source's long-run mean under a policy, and its relative values."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        moves = sparse.diags_array(1.0 * sends) @ self.send + sparse.diags_array(1.0 * ~sends) @ self.rest
        equations = (sparse.eye_array(sends.size) - DISCOUNT * moves) @ self._others + self._gains
        values = splu(equations.tocsc()).solve(amounts)
        return values[self.firsts], self._others @ values

    def spread(self, table: Array) -> Array:
        """A table over the distinct chains' states, as one over every source's."""
        parts = np.split(table, self.firsts[1:], axis=-1)
        return np.concatenate([parts[place] for place in self.places], axis=-1)


def relax(chains: Sequence[Chain], channels: int, max_rate: float | None, floor_mse: float) -> Relaxed:
    """Each round solves the sources at some charges, and takes the next from the best mix of the policies so far."""
    from scipy.optimize import linprog  # slow to import

    alone, limits = _Alone(chains), np.array([channels, max_rate or channels], np.float64)
    sends, charges, scale = np.ones(alone.cost.size, bool), np.zeros(2), abs(floor_mse) or 1.0
    # The floor is a mix that keeps both limits. To count all its turns as samples is safe, and it is soon left behind.
    columns, best = [np.array([floor_mse + 1e-6 * scale, limits.min(), limits.min()])], None
    for _ in range(MOST_ROUNDS):
        sends, means, values = _best_policy(alone, sends, charges)
        rested, sent = alone.rest @ values, alone.send @ values
        # Whatever the values are, no policy's mean cost lies below the least change that a Bellman backup makes.
        changes = alone.cost + np.minimum(rested, sent + charges[0] + charges[1] * alone.samples) - values
        bound = float(alone.counts @ np.minimum.reduceat(changes, alone.firsts) - charges @ limits)
        if best is None or bound > best.bound:
            best = Relaxed(bound, float(charges[1]), np.array([rested, sent]) - values, means[alone.places, 3])
        columns.append(alone.counts @ means[:, :3])
        (errors, *uses), used = np.array(columns).T, slice(2 if max_rate else 1)
        mix = linprog(errors / scale, uses[used], limits[used], np.ones((1, errors.size)), [1.0], options=_PRECISE)
        last, charges = charges, np.append(-scale * mix.ineqlin.marginals, 0.0)[:2].clip(min=0)
        if mix.fun - best.bound / scale < TOLERANCE or np.allclose(last, charges, rtol=1e-12, atol=0):
            break
    assert best is not None
    return best._replace(drifts=alone.spread(best.drifts))


_PRECISE = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def _best_policy(alone: _Alone, sends: NDArray[np.bool_], charges: Array) -> tuple[NDArray[np.bool_], Array, Array]:
    """Policy iteration. It returns each source's mean cost, turns, samples and time at the cap, and the values."""
    for _ in range(MOST_ROUNDS):
        means, tables = alone.evaluate(sends, np.column_stack([alone.cost, sends, sends * alone.samples, alone.capped]))
        values = tables[:, :3] @ [1.0, *charges]
        gain = alone.rest @ values - alone.send @ values - charges[0] - charges[1] * alone.samples
        better = np.where(np.abs(gain) > 1e-11 * (np.abs(values) + np.abs(means[alone.owners, 0])), gain > 0, sends)
        if np.array_equal(better, sends):
            break
        sends = better
    return sends, means, values


def whittle_indices(chains: Sequence[Chain]) -> tuple[Array, NDArray[np.bool_]]:
    """Each state's index, and whether each source is indexable.

    The index is the charge for a turn at which resting becomes as good as sending. As the charge rises from far below
    0, the states come to rest one by one (Nino-Mora's adaptive greedy method). In an indexable source none sends again.
    """
    alone = _Alone(chains)
    sends, indices, indexable = (
        np.ones(alone.cost.size, bool),
        np.zeros(alone.cost.size),
        np.ones(len(alone.chains), bool),
    )
    while sends.any():
        values = alone.evaluate(sends, np.column_stack([alone.cost, sends]))[1]
        saving, turns = (alone.rest @ values - alone.send @ values).T
        work = 1 - turns  # the turns that sending now adds, in the long run
        crossing = np.where(sends & (work > 1e-9), saving / np.maximum(work, 1e-9), np.inf)
        charge = np.minimum.reduceat(crossing, alone.firsts)[alone.owners]
        stuck = np.isinf(charge)
        level = np.where(stuck, np.maximum.reduceat(indices, alone.firsts)[alone.owners], charge)
        slack = 1e-6 * (np.abs(saving) + np.abs(level) * (1 + np.abs(work))) + 1e-9 * np.abs(alone.cost).max()
        indexable[alone.owners[np.where(stuck, sends, ~sends & (saving - level * work > slack))]] = False
        resting = sends & (stuck | (crossing <= level + 1e-9 * np.abs(level)))
        indices[resting], sends = level[resting], sends & ~resting
    return alone.spread(indices), indexable[alone.places]
