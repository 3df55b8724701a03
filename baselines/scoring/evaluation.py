"""The `score` function: it runs a policy, the floor and the optimum on common random numbers, and compares them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, Literal

from scipy.special import stdtrit

from timely_env import checks, usage
from timely_env.baselines.catalog import baseline_for
from timely_env.baselines.scoring.adapters.adapt import Wrapper, adapt, own_runner
from timely_env.baselines.scoring.adapters.runners import Runner
from timely_env.baselines.scoring.agreement import Agreement, Claims, check_claims
from timely_env.baselines.scoring.constrained import as_score, constrained_regret
from timely_env.baselines.scoring.result import Interval, Score
from timely_env.numerics.decay import Array
from timely_env.problem import Problem
from timely_env.theory.long_delays import unseen_share
from timely_env.theory.optimum import floor_mse, floor_rate, gain_over_floor
from timely_env.theory.simulated.estimators import Control, Estimate, controlled, paired_excess, ratio, standard_error
from timely_env.theory.simulated.rollout import RolloutSize, Totals, size_for, start_runs, totals_of
from timely_env.theory.value_functions.tracking import gain_from_memory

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
        **keywords: Those of `gym.make`, such as `System` fields.

    Returns:
        Both scores with their intervals, the MSE, the rate, and how the policy was played.

    Raises:
        ValueError: If the policy cannot be played rightly. The message gives the line that fixes it.
        TypeError: If `policy` is not a policy, or a keyword is unknown.

    Examples:
        >>> from timely_env.baselines import baseline, score
        >>> result = score(baseline("threshold", "TimelineMAF"), "TimelineMAF")
        >>> round(result.constrained_score, 1)
        0.5
    """
    return score_runner(adapt(policy, task, keywords, wrapper, normalize, max_episode_steps), seed, steps, progress)


def score_runner(runner: Runner, seed: int = 0, steps: int | None = None, progress: Progress | None = None) -> Score:
    """`score`, for a policy that is adapted already."""
    problem = runner.problem
    system, best = problem.system, problem.best
    seed = checks.whole("seed", seed, 0)
    steps = checks.whole("steps", _default_steps(runner) if steps is None else steps, 1024, MAX_STEPS)
    usage.note("score", steps)
    size = size_for(system, problem.dynamics, steps, sum(runner.widths) or 1)
    thirds = [progress and (lambda share, done=done: progress((done + share) / 3)) for done in range(3)]
    totals = _play(runner, size, seed, thirds[0])

    unclipped = replace(problem, chosen_max_wait=None)  # a user's max_wait must not hold the references back
    optimal, floor = (
        _reference(name, unclipped, size, seed, part)
        for name, part in zip(("optimal", "floor"), thirds[1:], strict=True)
    )
    claims = _claims(unclipped, size)
    agreement = check_claims(claims, floor, optimal, size.length / problem.dynamics.steps_per_round(system))
    regret, adjusted_rate = _with_control_variates(totals, floor, optimal, claims, agreement)
    # Where the two references never part, this run holds no measure of the gap between them.
    gap = score_unit(problem) if floor.penalised(best.price).value != optimal.penalised(best.price).value else None
    mse, rate = ratio(totals.error, totals.duration), ratio(totals.samples, totals.duration)
    result = make_score(problem, regret, adjusted_rate, mse, rate, gap)
    played = runner.played
    if warning := agreement.warning or _too_good(problem, result, gap):
        warnings.warn(warning, stacklevel=3)
        played = replace(played, warnings=(*played.warnings, warning))
    return replace(result, played=played)


def _claims(problem: Problem, size: RolloutSize) -> Claims:
    system, best, floor = problem.system, problem.best, floor_mse(problem.system, problem.dynamics)
    return Claims(
        floor_mse=floor,
        floor_rate=floor_rate(system, problem.dynamics),
        optimal_mse=best.mse,
        error=best.error,
        price=best.price,
        max_rate=system.max_rate,
        optimal_rate=problem.optimal_rate if best.price else None,
        unseen_share=lambda: unseen_share(system, floor, size.envs * size.length * problem.samples_per_step),
    )


def _with_control_variates(
    policy: Totals, floor: Totals, optimal: Totals, claims: Claims, agreement: Agreement
) -> tuple[Estimate, tuple[float, Array, float]]:
    """The priced regret and the rate. Only a reference whose claims held serves as a control variate."""
    gain, level = claims.floor_mse - claims.optimal_mse, claims.optimal_mse + claims.price * (claims.max_rate or 0.0)
    if not agreement.optimal:  # the solver's value function is in doubt too
        policy, floor = policy._replace(controlled=None), floor._replace(controlled=None)
    own, high, low = (one.penalised(claims.price) for one in (policy, floor, optimal))
    if agreement.optimal:
        regret = paired_excess(own, low, *((high, gain) if agreement.floor else (low, 0.0)))
    elif agreement.floor:
        regret = Estimate(own.value - high.value + gain, own.residuals - high.residuals)
    else:
        regret = Estimate(own.value - level, own.residuals)
    controls = [Control(floor.rate(), claims.floor_rate)] if agreement.floor else []
    if claims.optimal_rate and agreement.optimal:
        controls.append(Control(optimal.rate(), *claims.optimal_rate))
    return regret, controlled(policy.rate(), controls) if controls else (*policy.rate(), 0.0)


def make_score(
    problem: Problem,
    regret: Estimate,
    adjusted_rate: tuple[float, Array, float],
    mse: Estimate,
    rate: Estimate,
    gap: float | None,
) -> Score:
    """A `Score` from estimates over the same runs. `adjusted_rate` is as `controlled` returns it."""
    budget, best, (reduced_rate, rate_residuals, controls_error) = problem.system.max_rate, problem.best, adjusted_rate
    quantile = float(stdtrit(regret.residuals.size - 1, 0.975))

    def around(estimate: Estimate) -> Interval:
        return estimate.value - quantile * estimate.error, estimate.value + quantile * estimate.error

    half_widths = [
        quantile * math.hypot(standard_error(regret.residuals + price * rate_residuals), price * controls_error)
        for price in (best.price, -best.price)
    ]
    overspend = reduced_rate - (budget or 0.0)
    constrained = constrained_regret(regret.value, overspend, best.price, half_widths)
    priced_score, constrained_score = as_score(regret.value, around(regret), gap), as_score(*constrained, gap)
    return Score(
        mse=mse.value,
        rate=rate.value,
        within_budget=budget is None or rate.value - 3 * rate.error <= budget * (1 + BUDGET_SLACK),
        regret=regret.value,
        score=priced_score[0],
        interval=priced_score[1],
        regret_interval=around(regret),
        mse_interval=around(mse),
        rate_interval=around(rate),
        exact=best.exact,
        open_share=0.0 if best.exact else problem.optimum.open_share,
        constrained_score=constrained_score[0],
        constrained_interval=constrained_score[1],
        constrained_regret=constrained[0],
        constrained_regret_interval=constrained[1],
        adjusted_mse=best.mse + regret.value - best.price * overspend,
        adjusted_rate=reduced_rate,
        budget_used=reduced_rate / budget if budget else None,
    )


def _too_good(problem: Problem, result: Score, gap: float | None) -> str | None:
    """A warning, if the regret lies below what any policy can reach by more than the width of its interval."""
    best, (low, high) = problem.best, result.regret_interval
    excess = -result.regret - (high - low) - (1e-3 * gap if gap else 1e-4 * best.mse)
    if excess <= 0:
        return None
    bound = problem.optimum.lower_bound if best.bracket or not best.exact else best.mse
    # One step of policy improvement gets nearly all that memory can give, so twice its gain is a safe allowance.
    room = best.mse - bound + best.error + 2 * gain_from_memory(problem.system, best.values)
    if excess <= room:
        return None
    most = f"a score of {1 + room / gap:.3f}" if gap else f"a regret of {-room:.3g}"
    return (
        f"this result is better than is possible from the task's observations, which allow at most {most}. The policy "
        "may be given its rewards or infos by a wrapper. Those show what the sensor cannot know, such as the erasures "
        "on a task with no feedback."
    )


def score_unit(problem: Problem) -> float | None:
    """The regret that costs one whole point of score, or None where the solver cannot tell the floor from optimal."""
    return gain_over_floor(problem.system, problem.dynamics, problem.best)


def _default_steps(runner: Runner) -> int:
    steps = min(DEFAULT_STEPS, DEFAULT_WORK // runner.problem.system.processes)
    if runner.played.one_at_a_time:
        return min(steps, UNBATCHED_STEPS)
    return min(steps, UNBATCHED_STEPS * min(*runner.widths, 8)) if runner.widths else steps


def _reference(name: str, problem: Problem, size: RolloutSize, seed: int, progress: Progress | None) -> Totals:
    kept = _references(problem, size, seed)
    if name not in kept:
        kept[name] = _play(own_runner(baseline_for(name, problem), problem), size, seed, progress)
    return kept[name]


@lru_cache(maxsize=64)
def _references(problem: Problem, size: RolloutSize, seed: int) -> dict[str, Totals]:
    return {}


def _play(runner: Runner, size: RolloutSize, seed: int, progress: Progress | None) -> Totals:
    simulator = runner.problem.simulator(size.envs, paid=bool(runner.widths))  # only a wrapper can read the reward
    running = start_runs(simulator, size, seed, runner.widths, runner.problem.best.control_variate)
    running[0].progress = progress
    runner.drive(running, seed)
    return totals_of(running, size)
