"""Finding the shift at which a policy spends its budget: a search for the root of a noisy, falling function.

Some parallel runs play the policy for a number of rounds, each at one shift. The first rounds step towards the budget
with a stride that grows until they cross it, and then shrinks (Kesten's rule). The later ones take the root of a
weighted regression of the overspend on the shift. Its other regressors are control variates: the noise of the link.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from timely_env.baselines.scoring.adapters.runners import Runner
from timely_env.monte_carlo.steps import BUSY, COST, OUTPUTS, BatchSimulator, Observations
from timely_env.numerics.decay import Array
from timely_env.tasks.problem import Problem

ROUNDS, STEPPING_ROUNDS = 40, 10
FIRST_STRIDE, LARGEST_SHIFT = 0.02, 1e3
#: A round's steps in each run: at least the first, and the second where the steps allow. Both are raised for a system
#: with a long memory.
SHORTEST_ROUND, USUAL_ROUND = 16, 128
MOST_RUNS, MOST_WRAPPED_RUNS = 4096, 64
#: Keeps these draws apart from those of an environment, or of a score, with the same seed.
STREAM = 0xB0D6E


class Found(NamedTuple):
    """A shift, and what is known of the rate at it.

    Attributes:
        overspend: The rate's estimated excess at that shift, as a share of the budget.
        error: The standard error of that.
        steps: The environment steps that the search took.
    """

    shift: float
    overspend: float
    error: float
    steps: int


class _Line(NamedTuple):
    """The overspend is `level + slope * (shift - centre)`. `covariance` is that of the level and the slope."""

    centre: float
    level: float
    slope: float
    covariance: Array

    @property
    def root(self) -> float | None:
        """Where it is 0, if it clearly falls."""
        return self.centre - self.level / self.slope if self.slope < -3 * math.sqrt(self.covariance[1, 1]) else None

    def at(self, shift: float) -> tuple[float, float]:
        """Its value and standard error."""
        row = np.array([1.0, shift - self.centre])
        return float(row @ [self.level, self.slope]), math.sqrt(max(float(row @ self.covariance @ row), 0.0))


class _Search:
    """The rounds so far, and the shift for the next."""

    def __init__(self, least: float) -> None:
        self.shift, self._least = 0.0, least
        self._stride, self._direction, self._crossed = FIRST_STRIDE, 0.0, False
        self._shifts: list[float] = []
        self._rounds: list[Array] = []

    def record(self, means: Array) -> None:
        """Take in a round: for each run, its mean overspend and then the means of its control variates."""
        self._shifts.append(self.shift)
        self._rounds.append(means)
        stepping = len(self._rounds) < STEPPING_ROUNDS
        root = None if stepping or not self._crossed else self.fit().root
        if root is None:
            direction = float(np.sign(means[0].mean()))
            turned = direction * self._direction < 0
            self._crossed |= turned
            # Past the first rounds, a slope that does not show yet needs wider strides, and not narrower.
            self._stride *= 0.5 if turned and stepping else 1.3 if self._crossed else 2.0 if self._direction else 1.0
            self._direction, root = direction, self.shift + direction * min(self._stride, LARGEST_SHIFT)
        self.shift = self._within_reach(root)

    def _within_reach(self, shift: float) -> float:
        low, high = min(self._shifts), max(self._shifts)
        reach = max(high - low, 2 * FIRST_STRIDE) * 1.5
        return float(np.clip(shift, max(low - reach, self._least), min(high + reach, LARGEST_SHIFT)))

    def fit(self) -> _Line:
        """Weighted least squares. A round counts for less the further it is from the budget, as the line is local."""
        shifts, (spent, *controls) = np.array(self._shifts), np.stack(self._rounds, axis=1)
        count, runs = spent.shape
        controls = [one for one in controls if one.any()] if spent.size >= 6 * (len(controls) + 2) else []
        seen = spent.mean(axis=1)
        noise = max(float(np.median(np.abs(np.diff(seen[count // 2 :])))), 1e-9)
        distance = np.maximum(np.abs(seen) - 2 * noise, 0.0)
        for _ in range(3):
            weights = 1 / (noise**2 + (0.5 * distance**2) ** 2)
            centre = float(weights @ shifts / weights.sum())
            columns = np.stack([np.ones_like(spent), (shifts - centre)[:, None] + 0 * spent, *controls], axis=-1)
            inverse = np.linalg.pinv(np.einsum("r,rni,rnj->ij", weights, columns, columns), 1e-14, hermitian=True)
            fitted = inverse @ np.einsum("r,rni,rn->i", weights, columns, spent)
            misses = (spent - columns @ fitted).mean(axis=1)
            spare = max(count - 2 - len(controls) / runs, 1)
            scale = float(weights @ misses**2) / spare
            line = _Line(centre, float(fitted[0]), float(fitted[1]), scale * runs * inverse[:2, :2])
            adjusted = line.level + line.slope * (shifts - centre) + misses
            distance = np.maximum(np.abs(adjusted - misses), np.abs(adjusted) - 3 * noise)
            noise = max(noise * math.sqrt(scale), 1e-9)
        return line

    def result(self, steps: int) -> Found:
        """The best estimate of the shift. A policy that does not respond to shifts, or needs none, keeps 0."""
        line = self.fit()
        shift = self._within_reach(line.root) if line.root is not None else line.centre
        if line.root is None and abs(line.at(0.0)[0]) < 2 * line.at(0.0)[1] < 4 * line.at(shift)[1]:
            shift = 0.0
        overspend, error = line.at(shift)
        if self._crossed and shift > self._least:  # the budget is within reach, so a miss is the search's own error
            overspend, error = 0.0, math.hypot(overspend, error)
        return Found(shift, overspend, error, steps)


class _Account:
    """Stands in for a running simulator, and adds up the cost and the control variates of a round."""

    def __init__(self, simulator: BatchSimulator, rng: np.random.Generator, steps: int) -> None:
        self._simulator, self._steps, self.taken = simulator, steps, 0
        self._observations, self._out = simulator.reset(rng)
        self._sums: Any = 0.0
        self._count = 0
        self.after_step: Callable[[], None] | None = None

    @property
    def done(self) -> bool:
        return self.taken >= self._steps

    def reset(self, rng: Any) -> tuple[Observations, Array]:
        out = self._out.copy()
        out[:BUSY] = out[BUSY + 1 : OUTPUTS] = 0.0
        return self._observations.copy(), out

    def step(self, actions: Array) -> tuple[Observations, Array]:
        simulator, before = self._simulator, self._out
        self._observations, self._out = simulator.step(actions)
        noise = simulator.innovations(before, self._out, self._observations)
        self._sums = self._sums + np.vstack([self._out[COST], noise])
        self.taken, self._count = self.taken + 1, self._count + 1
        if self.after_step:
            self.after_step()
        return self._observations.copy(), self._out

    def close_round(self) -> Array:
        means, self._sums, self._count = self._sums / self._count, 0.0, 0
        return means


def fewest_steps(problem: Problem, lanes: int = 1) -> int:
    """The fewest steps in which a search can run, for wrappers that step `lanes` environments at once."""
    return (ROUNDS + 1) * max(problem.profile.memory // 2, SHORTEST_ROUND) * lanes


def find_shift(runner: Runner, set_shift: Callable[[float], None], steps: int, seed: int, only_slower: bool) -> Found:
    """Play `runner` for at most `steps` steps, with `set_shift` called between rounds."""
    problem, group = runner.problem, sum(runner.widths) or 1
    usual = (ROUNDS + 1) * max(problem.profile.memory, USUAL_ROUND)
    runs = group * max(min(steps // usual, MOST_WRAPPED_RUNS if runner.widths else MOST_RUNS) // group, 1)
    length, search = steps // (runs * (ROUNDS + 1)), _Search(0.0 if only_slower else -LARGEST_SHIFT)
    widths = [*runner.widths] * (runs // group) or [runs]
    rngs = np.random.default_rng([seed, STREAM]).spawn(len(widths))
    accounts = [
        _Account(problem.simulator(width, paid=bool(runner.widths)), rng, length * (ROUNDS + 1))
        for width, rng in zip(widths, rngs, strict=True)
    ]
    last, samples = accounts[-1], problem.samples_per_step

    def end_round() -> None:
        if last.taken % length == 0 and last.taken <= length * (ROUNDS + 1):
            means = np.hstack([account.close_round() for account in accounts])
            if last.taken > length:  # the first round only lets the runs settle
                search.record(means / samples)
                set_shift(search.shift)

    last.after_step = end_round
    set_shift(0.0)
    runner.drive(accounts, seed)
    return search.result(sum(account.taken * width for account, width in zip(accounts, widths, strict=True)))
