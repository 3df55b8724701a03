"""A policy's regret and score, from runs that share their draws with the floor and the optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from scipy.special import stdtrit

from timely_env import checks
from timely_env.baselines.casting import Wrapper, cast
from timely_env.baselines.players import BatchPlayer, Player
from timely_env.baselines.reference import baseline_for
from timely_env.problem import Problem
from timely_env.theory.optimum import LEAST_GAP, floor_mse
from timely_env.theory.simulated.rollout import (
    Size,
    Totals,
    meters,
    paired_excess,
    ratio,
    size_for,
    standard_error,
    totals_of,
)

DEFAULT_STEPS = 2**22
#: Steps times processes by default, which keeps a score of many processes to seconds.
DEFAULT_WORK = 2**25
#: Steps by default through wrappers that take one environment at a time.
WRAPPED_STEPS = 2**17
MAX_STEPS = 10**10
#: A budget counts as kept up to this share above it, beyond three standard errors.
BUDGET_SLACK = 1e-3

Interval = tuple[float, float]
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Score:
    """How a policy did. Every interval is 95%, for the sampling error of this run.

    Attributes:
        mse: The simulated long-run sum MSE.
        rate: The simulated samples per unit time.
        within_budget: Whether `rate` is at most 0.1% above `max_rate`, beyond its sampling error.
        regret: `mse + price * (rate - max_rate)` minus the optimal MSE.
        score: `1 - regret / (floor - optimum)`, not clipped. None where the floor is itself optimal.
        interval: Of `score`.
        regret_interval: Of `regret`.
        mse_interval: Of `mse`. It is wider than that of `regret`, which gains from the pairing.
        rate_interval: Of `rate`.
        exact: False where the regret is against the best policy known, and not a proven optimum.
        open_share: Then, the share of the gain that is still open: no policy scores above 1 plus this. Otherwise 0.
    """

    mse: float
    rate: float
    within_budget: bool
    regret: float
    score: float | None
    interval: Interval | None
    regret_interval: Interval
    mse_interval: Interval
    rate_interval: Interval
    exact: bool
    open_share: float | None = None


def score(
    policy: Any,
    task: str,
    seed: int = 0,
    *,
    steps: int | None = None,
    wrapper: Wrapper | None = None,
    normalize: Any = None,
    progress: Progress | None = None,
    **keywords: Any,
) -> Score:
    """Score `policy` on `task`: 0 for the floor and 1 for the optimum.

    Args:
        policy: A function from a batch of observations to a batch of actions, a torch module, or an object with
            SB3's `predict`. It is run deterministically, with its own state and the `max_wait` that it was made with.
        task: A task id.
        seed: Picks the draws. They are not those of an environment with the same seed.
        steps: How many steps count, over all parallel runs. About four million by default, and fewer through wrappers.
        wrapper: A function that wraps an environment as in training. The policy is played through what it returns.
        normalize: The `VecNormalize` that comes last before the policy, or False for none. An SB3 model that still
            holds its environment needs neither this nor `wrapper`.
        progress: Called now and then with the share of the work that is done.
        keywords: Those of `gym.make`, such as `System` fields.
    """
    player = cast(policy, task, keywords, wrapper, normalize)
    problem = player.problem
    system, best = problem.system, problem.best
    seed = checks.whole("seed", seed, 0)
    if steps is None:
        steps = min(DEFAULT_STEPS, DEFAULT_WORK // system.processes)
        steps = min(steps, WRAPPED_STEPS * min(*player.widths, 8)) if player.widths else steps
    steps = checks.whole("steps", steps, 1024, MAX_STEPS)
    size = size_for(system, problem.dynamics, steps, sum(player.widths) or 1)
    thirds = [progress and (lambda share, done=done: progress((done + share) / 3)) for done in range(3)]
    totals = _play(player, size, seed, thirds[0])

    unclipped = replace(problem, chosen_max_wait=None)  # a user's max_wait must not hold the references back
    near, far = (
        _reference(name, unclipped, size, seed, part).penalised(best.price)
        for name, part in zip(("optimal", "floor"), thirds[1:], strict=True)
    )
    regret, error = paired_excess(totals.penalised(best.price), near, far, _floor_regret(problem))
    mse, mse_shares = ratio(totals.error, totals.duration)
    rate, rate_shares = ratio(totals.samples, totals.duration)
    rate_error, quantile = standard_error(rate_shares), float(stdtrit(size.envs - 1, 0.975))

    def around(value: float, error: float) -> Interval:
        return value - quantile * error, value + quantile * error

    # Where the two references never part, this run holds no measure of the gap between them.
    gap = score_unit(problem) if near[0] != far[0] else None
    return Score(
        mse=mse,
        rate=rate,
        within_budget=system.max_rate is None or rate - 3 * rate_error <= system.max_rate * (1 + BUDGET_SLACK),
        regret=regret,
        score=1 - regret / gap if gap else None,
        interval=around(1 - regret / gap, error / gap) if gap else None,
        regret_interval=around(regret, error),
        mse_interval=around(mse, standard_error(mse_shares)),
        rate_interval=around(rate, rate_error),
        exact=best.exact,
        open_share=0.0 if best.exact else problem.optimum.open_share,
    )


def score_unit(problem: Problem) -> float | None:
    """The regret that costs one whole point of score, or None where the solver cannot tell the floor from optimal."""
    gap = _floor_regret(problem)
    return gap if gap > max(LEAST_GAP * problem.best.mse, problem.best.grid_error) else None


def _floor_regret(problem: Problem) -> float:
    return floor_mse(problem.system, problem.dynamics) - problem.best.mse


def _reference(name: str, problem: Problem, size: Size, seed: int, progress: Progress | None) -> Totals:
    kept = _references(problem, size, seed)
    if name not in kept:
        kept[name] = _play(BatchPlayer(baseline_for(name, problem), problem), size, seed, progress)
    return kept[name]


@lru_cache(maxsize=64)
def _references(problem: Problem, size: Size, seed: int) -> dict[str, Totals]:
    return {}


def _play(player: Player, size: Size, seed: int, progress: Progress | None) -> Totals:
    simulator = player.problem.simulator(size.envs, paid=bool(player.widths))  # only a wrapper can read the reward
    running = meters(simulator, size, seed, player.widths, player.problem.best.gauge)
    running[0].progress = progress
    player.drive(running, seed)
    return totals_of(running, size)
