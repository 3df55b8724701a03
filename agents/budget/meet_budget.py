"""`meet_budget`: it picks where a policy's shift acts, searches for the shift, and checks what it found."""

import math
import warnings
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Discrete

from timely_env.agents.budget.search import Found, fewest_steps, find_shift
from timely_env.agents.policy.learned import Policy
from timely_env.baselines.scoring.adapters.action_shifts import Shift
from timely_env.baselines.scoring.adapters.adapt import Wrapper, adapt, own_runner
from timely_env.baselines.scoring.adapters.runners import BatchRunner, Runner
from timely_env.baselines.scoring.adapters.shifted_policy import ShiftedPolicy
from timely_env.tasks.problem import Problem
from timely_env.tasks.registry import task_id
from timely_env.utils import checks, usage

#: Where the rate's 95% interval is wider than the first share of the budget each way, there is a warning. Past the
#: second, the search has failed.
VAGUE, HOPELESS = 0.02, 0.15
MAX_STEPS = 10**10


class BudgetNotMet(ValueError):
    """The search could not bring a policy to its budget."""


def meet_budget(
    policy: Any,
    task: str,
    steps: int = 20_000,
    seed: int = 0,
    *,
    wrapper: Wrapper | Literal[False] | None = None,
    normalize: Any = None,
    max_episode_steps: int | None = None,
    **keywords: Any,
) -> Any:
    """Shift a trained policy's actions by one number, so that it spends its sampling budget exactly.

    An agent that maximises the reward tends to miss the budget by a few percent, which the reward hardly notices and
    the constrained score does. This plays the policy, and finds the shift from the infos of those steps. It adds the
    shift to the wait, or with discrete actions to the preference for idling. Of the solution, it reads only whether the
    budget binds. Where it does not, the shift only ever slows a policy that overspends.

    Args:
        policy: Anything that `score` takes. It is not changed.
        task: A task id.
        steps: The most environment steps to take. The rate's error falls as their square root. A link with states
            needs about a hundred times as many as one without, for the same accuracy.
        seed: Picks the draws.
        wrapper: As for `score`.
        normalize: As for `score`.
        max_episode_steps: As for `score`.
        **keywords: Those of `gym.make`, such as `System` fields.

    Returns:
        A `Policy` for a `Policy`, which saves and loads with its shift. For any other, an object that `score` takes,
        with SB3's `predict` on the task's raw observations. Where no policy can overspend, `policy` itself.

    Raises:
        ValueError: If `steps` are too few to measure the rate, or no shift brings the policy to the budget.

    Examples:
        >>> from timely_env.agents import meet_budget
        >>> from timely_env.baselines import score
        >>> kept = meet_budget(lambda observations: -observations, "RenewalMAFBudget")
        >>> round(score(kept, "RenewalMAFBudget").budget_used, 2)
        1.0
    """
    steps, seed = checks.whole("steps", steps, 1, MAX_STEPS), checks.whole("seed", seed, 0)
    runner = adapt(policy, task, keywords, wrapper, normalize, max_episode_steps)
    problem = runner.problem
    if not problem.can_overspend:
        return policy
    kept: Any
    if isinstance(policy, Policy) and not wrapper and not normalize and max_episode_steps is None:
        kept, found = shift_own_policy(policy, problem, steps, seed)
    else:
        settings = {"wrapper": wrapper, "normalize": normalize, "max_episode_steps": max_episode_steps}
        if isinstance(policy, ShiftedPolicy):
            policy, settings = policy.policy, policy.settings | {k: v for k, v in settings.items() if v is not None}
        shift = Shift(_target(runner))
        found = _search(runner.shifted(shift), lambda value: setattr(shift, "value", value), steps, seed)
        kept = ShiftedPolicy(policy, runner.shifted(Shift(shift.target, found.shift)), task_id(task), settings)
    if 2 * found.error > VAGUE and found.overspend + 2 * found.error > 0:
        warnings.warn(
            f"{steps:,} steps measure this policy's rate only to within {2 * found.error:.1%}, so it may miss the "
            f"budget by as much. For 1%, pass steps={_round_up(steps * (200 * found.error) ** 2)}.",
            stacklevel=2,
        )
    return kept


def shift_own_policy(policy: Policy, problem: Problem, steps: int, seed: int) -> tuple[Policy, Found]:
    """One of Timely's policies takes its shift into its last layer, so its file needs nothing new."""
    adjustable = _Adjustable(policy)
    found = _search(own_runner(adjustable, problem), adjustable.set_shift, steps, seed)
    kept = policy.shifted(found.shift)
    kept.about |= {"budget_steps": policy.about.get("budget_steps", 0) + found.steps, "budget_error": found.error}
    return kept, found


class _Adjustable:
    """A `Policy` whose shift can change in the middle of a run."""

    def __init__(self, policy: Policy) -> None:
        self._base = self._now = policy

    def set_shift(self, shift: float) -> None:
        self._now = self._base.shifted(shift)

    def predict(self, observation: Any, state: Any = None, episode_start: Any = None) -> Any:
        return self._now.predict(observation, state, episode_start)


def _target(runner: Runner) -> Any:
    """Where the shift acts, as `Shift` names it."""
    if not isinstance(runner.problem.action_space(), Discrete):
        return "wait"
    if isinstance(runner, BatchRunner) and runner.state and _gives_preferences(runner, runner.state):
        return "idling"
    if runner.problem.max_wait is None:
        raise BudgetNotMet(
            "on this task, a policy can be shifted only by its preference for action 0. Pass one that returns a value "
            "or a logit for each action, with no wrappers."
        )
    return "inputs"


def _gives_preferences(runner: Runner, state: Any) -> bool:
    running = runner.behaviour.call.start(idle_bonus=lambda: 0.0)
    observations = runner.problem.simulator(2, paid=False).reset(np.random.default_rng(0))[0]
    with state.preserved(everything=True), state.evaluation_mode():
        running(runner.normalize(observations) if runner.normalize else observations, np.ones(2, bool))
    return running.gave_preferences


def _search(runner: Runner, set_shift: Any, steps: int, seed: int) -> Found:
    """The shift, if it does bring the policy to the budget."""
    problem = runner.problem
    if steps < (fewest := fewest_steps(problem, sum(runner.widths) or 1)):
        raise BudgetNotMet(
            f"{steps:,} steps are too few to measure this policy's rate. Pass steps={_round_up(fewest)} or more."
        )
    slack = problem.references.price == 0
    found = find_shift(runner, set_shift, steps, seed, only_slower=slack)
    usage.tally[0] += found.steps
    if slack and found.shift == 0 and found.overspend + 2 * found.error < 0:
        return found
    if abs(found.overspend) > max(3 * found.error, 1e-3):
        raise BudgetNotMet(
            f"no shift brings this policy to the budget: it still {'over' if found.overspend > 0 else 'under'}spends "
            f"at a shift of {found.shift:+.3g}. Its actions may ignore the shift, or max_wait may be too short for the "
            "budget. Train it for longer, or with a larger max_wait."
        )
    if 2 * found.error > HOPELESS:
        raise BudgetNotMet(
            f"no shift was found that holds this policy's rate within {HOPELESS:.0%} of the budget. Either {steps:,} "
            "steps are too few to measure the rate, or the rate jumps past the budget as the shift grows. Pass more "
            "steps, or train the policy for longer."
        )
    return found


def _round_up(count: float) -> str:
    unit = 10 ** int(math.log10(count) - 1)
    return f"{unit * math.ceil(count / unit):_}"
