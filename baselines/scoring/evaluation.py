"""The `score` function: it runs a policy, the floor and the optimum on common random numbers, and compares them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, Literal

from scipy.special import stdtrit

from timely_env.baselines.catalog import Baseline
from timely_env.baselines.scoring.adapters.adapt import Wrapper, own_runner
from timely_env.baselines.scoring.adapters.runners import Runner
from timely_env.baselines.scoring.adapters.trained_units import adapt_in_units
from timely_env.baselines.scoring.claims import Agreement, check_claims, priced_gain
from timely_env.baselines.scoring.constrained import as_score, constrained_regret
from timely_env.baselines.scoring.result import Interval, Score
from timely_env.monte_carlo.estimators import (
    Control,
    Estimate,
    controlled,
    difference,
    paired_excess,
    ratio,
    standard_error,
)
from timely_env.monte_carlo.rollout import RolloutSize, Totals, size_for, start_runs, totals_of
from timely_env.numerics.decay import Array
from timely_env.tasks.problem import Problem
from timely_env.utils import checks, usage

DEFAULT_STEPS = 2**22
#: Steps times processes by default, which keeps a score of many processes to seconds.
DEFAULT_WORK = 2**25
#: Steps by default for a policy or wrappers that take one environment at a time.
UNBATCHED_STEPS = 2**17
MAX_STEPS = 10**10
#: A budget counts as kept up to this share above it, beyond three standard errors.
BUDGET_SLACK = 1e-3

Progress = Callable[[float], None]


def score(
    policy: Any,
    task: str,
    seed: int = 0,
    *,
    steps: int | None = None,
    wrapper: Wrapper | Literal[False] | None = None,
    normalize: Any = None,
    progress: Progress | None = None,
    max_episode_steps: int | None = None,
    deterministic: bool = True,
    trained_on: Any = None,
    **keywords: Any,
) -> Score:
    """Score a policy on a task: 0 for the floor, and 1 for the optimum.

    It first tries the policy on a few observations, to learn how it must be called and whether it samples. It leaves
    the policy, its training mode, its statistics and your random generators as it found them.

    Args:
        policy: A function from observations to actions, a torch module, or an object with `predict`.
        task: A task id.
        seed: Picks the draws, and the noise of a policy that samples. They are not those of an environment with the
            same seed.
        steps: How many steps count, over all parallel runs. About four million by default, and fewer for a policy or
            wrappers that take one environment at a time.
        wrapper: A function that wraps an environment as in training, or False to say that there were no wrappers.
        normalize: The `VecNormalize` that comes last before the policy, or False for none. An SB3 model that still
            holds the environment that it was trained on needs neither this nor `wrapper`.
        progress: Called now and then with the share of the work that is done.
        max_episode_steps: After how many steps the policy's memory and wrappers restart, or -1 for never. By default,
            as in its training where that is known, and otherwise as in `gym.make`.
        deterministic: False scores the policy as it samples, and not by its likeliest action.
        trained_on: The task id or the system that the policy learned on, or True for the one that it records. The
            policy is then played in that time unit and `max_wait`. False plays it in those of the scored system.
        **keywords: Those of `gym.make`, such as `System` fields.

    Returns:
        Both scores with their intervals, the MSE, the rate, and how the policy was played.

    Raises:
        ValueError: If the policy cannot be played rightly. The message gives the fix.
        TypeError: If `policy` is not a policy, or a keyword is unknown.

    Examples:
        >>> from timely_env.baselines import baseline, score
        >>> result = score(baseline("threshold", "TimelineMAF"), "TimelineMAF")
        >>> round(result.constrained_score, 1)
        0.5
    """
    options = {"wrapper": wrapper, "normalize": normalize, "max_episode_steps": max_episode_steps}
    runner = adapt_in_units(policy, task, keywords, trained_on, deterministic=deterministic, **options)
    return score_runner(runner, seed, steps, progress)


def score_runner(runner: Runner, seed: int = 0, steps: int | None = None, progress: Progress | None = None) -> Score:
    """`score`, for a policy that is adapted already."""
    problem, known = runner.problem, runner.problem.references
    seed = checks.whole("seed", seed, 0)
    steps = checks.whole("steps", _default_steps(runner) if steps is None else steps, 1024, MAX_STEPS)
    usage.note("score", steps)
    size = size_for(problem.profile, steps, sum(runner.widths) or 1)
    thirds = [progress and (lambda share, done=done: progress((done + share) / 3)) for done in range(3)]
    totals = _play(runner, size, seed, thirds[0])
    optimal, floor = (
        _reference(name, problem.without_limit(), size, seed, part)
        for name, part in zip((known.best, "floor"), thirds[1:], strict=True)
    )

    agreement = check_claims(problem.without_limit(), floor, optimal, size)
    regret, adjusted_rate = _with_control_variates(problem, totals, floor, optimal, agreement)
    # Where the two references never part, this run holds no measure of the gain of one over the other.
    gain = known.gain if floor.penalised(known.price).value != optimal.penalised(known.price).value else None
    mse, rate = ratio(totals.error, totals.duration), ratio(totals.samples, totals.duration)
    result = make_score(problem, regret, adjusted_rate, mse, rate, gain)
    found = [*known.warnings, *filter(None, [agreement.warning or _too_good(problem, result, gain)])]
    for warning in found:
        warnings.warn(warning, stacklevel=3)
    played = replace(runner.played, warnings=(*runner.played.warnings, *found))
    return replace(result, played=played, exact=result.exact and agreement.optimal)


def _with_control_variates(
    problem: Problem, policy: Totals, floor: Totals, optimal: Totals, agreement: Agreement
) -> tuple[Estimate, tuple[float, Array, float]]:
    """The priced regret and the rate. Only a reference whose claims held serves as a control variate."""
    known, gain = problem.without_limit().references, priced_gain(problem)
    if not agreement.optimal:  # the solver's value function is in doubt too
        policy, floor = policy._replace(controlled=None), floor._replace(controlled=None)
    own, high, low = (one.penalised(known.price) for one in (policy, floor, optimal))
    if agreement.optimal:
        regret = paired_excess(own, low, *((high, gain) if agreement.floor else (low, 0.0)))
    elif agreement.floor:
        regret = difference(own, high._replace(value=high.value - gain))
    else:
        regret = own._replace(value=own.value - known.optimal_mse - known.price * (problem.max_rate or 0.0))
    controls = [Control(floor.rate(), known.floor_rate, known.floor_errors[1])] if agreement.floor else []
    if known.price and agreement.optimal and known.best == "optimal":
        controls.append(Control(optimal.rate(), *known.optimal_rate))
    return regret, controlled(policy.rate(), controls) if controls else (*policy.rate(), 0.0)


def make_score(
    problem: Problem,
    regret: Estimate,
    adjusted_rate: tuple[float, Array, float],
    mse: Estimate,
    rate: Estimate,
    gain: float | None,
) -> Score:
    """A `Score` from estimates over the same runs. `adjusted_rate` is as `controlled` returns it."""
    budget, known, (reduced_rate, rate_residuals, controls_error) = problem.max_rate, problem.references, adjusted_rate
    quantile = float(stdtrit(regret.residuals.size - 1, 0.975))
    # Where a simulation gave the gain, its error counts as far as the policy lies towards the floor.
    gain_error = abs(regret.value) / gain * known.gain_error if gain else 0.0

    def around(estimate: Estimate, other_error: float = 0.0) -> Interval:
        half = quantile * math.hypot(estimate.error, other_error)
        return estimate.value - half, estimate.value + half

    half_widths = [
        quantile
        * math.hypot(standard_error(regret.residuals + price * rate_residuals), price * controls_error, gain_error)
        for price in (known.price, -known.price)
    ]
    overspend, regret_interval = reduced_rate - (budget or 0.0), around(regret, gain_error)
    constrained = constrained_regret(regret.value, overspend, known.price, half_widths)
    priced_score, constrained_score = as_score(regret.value, regret_interval, gain), as_score(*constrained, gain)
    adjusted_mse = known.optimal_mse + regret.value - known.price * overspend
    return Score(
        mse=mse.value,
        rate=rate.value,
        within_budget=budget is None or rate.value - 3 * rate.error <= budget * (1 + BUDGET_SLACK),
        regret=regret.value,
        score=priced_score[0],
        interval=priced_score[1],
        regret_interval=regret_interval,
        mse_interval=around(mse),
        rate_interval=around(rate),
        exact=known.exact,
        open_share=0.0 if known.exact else known.optimum.open_share,
        constrained_score=constrained_score[0],
        constrained_interval=constrained_score[1],
        constrained_regret=constrained[0],
        constrained_regret_interval=constrained[1],
        adjusted_mse=adjusted_mse,
        adjusted_rate=reduced_rate,
        budget_used=reduced_rate / budget if budget else None,
        gain=(known.floor_mse - adjusted_mse) / abs(known.floor_mse) if known.floor_mse else None,
        why_no_score=None if gain else known.why_no_gain,
    )


def _too_good(problem: Problem, result: Score, gain: float | None) -> str | None:
    """A warning, if the regret lies below what any policy can reach by more than the width of its interval."""
    known, (low, high) = problem.references, result.regret_interval
    excess = -result.regret - (high - low) - (1e-3 * gain if gain else 1e-4 * abs(known.optimal_mse))
    if excess <= 0:
        return None
    room, meaning = known.room_below()
    if excess <= room:
        return None
    most = f"a score of {1 + room / gain:.3f}" if gain else f"a regret of {-room:.3g}"
    return f"this result is better than is possible from the task's observations, which allow at most {most}. {meaning}"


def _default_steps(runner: Runner) -> int:
    steps = min(DEFAULT_STEPS, DEFAULT_WORK // runner.problem.profile.sources)
    if runner.played.one_at_a_time:
        return min(steps, UNBATCHED_STEPS)
    return min(steps, UNBATCHED_STEPS * min(*runner.widths, 8)) if runner.widths else steps


def _reference(name: str, problem: Problem, size: RolloutSize, seed: int, progress: Progress | None) -> Totals:
    kept = _references(problem, size, seed)
    if name not in kept:
        kept[name] = _play(own_runner(Baseline(problem, name), problem), size, seed, progress)
    return kept[name]


@lru_cache(maxsize=64)
def _references(problem: Problem, size: RolloutSize, seed: int) -> dict[str, Totals]:
    return {}


def _play(runner: Runner, size: RolloutSize, seed: int, progress: Progress | None) -> Totals:
    simulator = runner.problem.simulator(size.envs, paid=bool(runner.widths))  # only a wrapper can read the reward
    running = start_runs(simulator, size, seed, runner.widths, runner.problem.references.control_variate)
    running[0].progress = progress
    runner.drive(running, seed)
    return totals_of(running, size)
