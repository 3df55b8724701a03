"""The floor: round robin, evenly paced. It ignores the states, so its cost is exact at any size, source by source."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from timely_env.numerics.decay import Array
from timely_env.numerics.jit import compiled
from timely_env.slotted.chains import Chain

#: The most slots that a source is followed for, times its transitions.
MOST_WORK = 4 * 10**9


class RoundRobin:
    """With r turns a slot, slot t gives the next floor((t + 1) r) - floor(t r) sources theirs.

    Attributes:
        pace: r, as the nearest fraction that lets the pattern repeat within a thousand rounds.
    """

    def __init__(self, sources: int, turns: float) -> None:
        self._sources = sources
        self.pace = (
            Fraction(turns).limit_denominator(1000) if turns >= 1 else 1 / Fraction(1 / turns).limit_denominator(1000)
        )

    def sends(self, slots: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Who has a turn in each of these slots."""
        first, end = ((slots + later) * self.pace.numerator // self.pace.denominator for later in (0, 1))
        return (np.arange(self._sources) - first[:, None]) % self._sources < (end - first)[:, None]

    def steady_state(self, chains: Sequence[Chain]) -> tuple[float, list[Array]]:
        """The long-run error, and each source's distribution at the start of slot 0."""
        (turns, slots), count = self.pace.as_integer_ratio(), self._sources
        rounds = turns // math.gcd(turns, count)
        found: dict[Any, tuple[float, Array]] = {}
        error, starts = 0.0, []
        for k, chain in enumerate(chains):
            own = -(-(k + 1 + count * np.arange(rounds + 1)) * slots // turns) - 1  # the slots of its turns
            gaps = np.diff(own)
            if (key := (id(chain), gaps.tobytes())) not in found:
                found[key] = _periodic(chain, gaps, k)
            mean, before_turn = found[key]
            error += mean
            starts.append(
                compiled(_follow)(chain.targets, chain.chances, chain.cost, before_turn, gaps, gaps.sum() - own[0])[0]
            )
        return error, starts


def _periodic(chain: Chain, gaps: NDArray[np.int64], place: int) -> tuple[float, Array]:
    """A source's mean cost when its turns are so many slots apart, over and over, and its distribution at the first."""
    chances, period = np.full(chain.size, 1 / chain.size), int(gaps.sum())
    for _ in range(min(max(MOST_WORK // (period * chain.targets[0].size), 200), 10**6)):
        after, cost = compiled(_follow)(chain.targets, chain.chances, chain.cost, chances, gaps, period)
        after /= after.sum()  # or the rounding of a long period would pass for a change
        change = np.abs(after - chances)
        if change.sum() < 1e-12 and change @ np.abs(chain.cost) <= 1e-11 * (chances @ np.abs(chain.cost)):
            return cost / period, after
        chances = 0.1 * chances + 0.9 * after  # so that a periodic chain settles too
    raise ValueError(f"source {place}: its chain mixes too slowly to be solved. Raise its smallest probabilities.")


def _follow(targets: Array, chances: Array, cost: Array, start: Array, gaps: Array, slots: int) -> tuple[Array, float]:
    """The distribution after so many slots from a turn, and their summed mean cost."""
    now, total, turn, due = start.copy(), 0.0, 0, 0
    for slot in range(slots):
        action, after = int(slot == due), np.zeros(now.size)
        if action:
            due, turn = due + gaps[turn], turn + 1
        for state in range(now.size):
            total += now[state] * cost[state]
            for outcome in range(targets.shape[2]):
                after[targets[action, state, outcome]] += now[state] * chances[action, state, outcome]
        now = after
    return now, total
