"""One entry to every learner."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import flatdim

from timely_env import checks
from timely_env.agents.networks import Function
from timely_env.agents.policy import Policy
from timely_env.agents.settings import can_play, misfit, settings_for
from timely_env.problem import pose
from timely_env.tasks import task_id

MIN_STEPS, MAX_STEPS = 64, 10**10
MAX_SEED = 2**32 - 1
#: When `watch` is called, as shares of the steps: densely at first, for a curve on a logarithmic axis.
CHECKPOINTS = (*np.geomspace(1e-4, 0.1, 10)[:-1].tolist(), *np.linspace(0.1, 0.9, 9).tolist())


def train(
    task: str,
    agent: str = "ppo",
    *,
    steps: int | None = None,
    seed: int = 0,
    watch: Callable[[int, Policy], None] | None = None,
    **keywords: Any,
) -> Policy:
    """Train `agent` on `task` from scratch, on one core. One seed gives one policy on one machine.

    Args:
        task: A task id.
        agent: `ppo`, `ppo-stock`, `ppo-dual`, `ppo-default`, `ppo-memory`, `sac`, `td3`, `dqn` or `robbins-monro`.
        steps: The most environment steps to take. Each agent has its own default.
        seed: For the environment and the learner.
        watch: Called now and then with the steps taken and the policy so far.
        keywords: Those of `gym.make`, such as `System` fields.
    """
    task, problem = task_id(task), pose(task, keywords)
    settings = settings_for(agent, task, problem)
    if not can_play(agent, problem.dynamics):
        raise misfit(agent, [problem.dynamics])
    if steps is not None:
        settings["steps"] = checks.whole("steps", steps, MIN_STEPS, MAX_STEPS)
    seed = checks.whole("seed", seed, 0, MAX_SEED)
    sizes = (problem.observation_space().shape[0], flatdim(problem.action_space()))
    about = {"agent": agent, "seed": seed, "system": problem.system.to_dict(), "max_wait": problem.max_wait}
    if problem.chosen_max_wait is not None:
        about["chose_max_wait"] = True
    if problem.dynamics.has_link_states:
        about["belief"] = problem.belief
    due = [share * settings["steps"] for share in CHECKPOINTS]
    before, tenth = 0, settings["steps"] // 10

    def report(taken: int, current: Callable[[], Function]) -> None:
        nonlocal before
        last_of_tenth, before = taken <= tenth < 2 * taken - before, taken  # for a protocol's early score
        if watch and due and (taken >= due[0] or last_of_tenth):
            due[:] = [mark for mark in due if mark > taken]
            watch(taken, Policy(current(), task, sizes, about | {"steps": taken}))

    if settings["algorithm"] == "robbins-monro":
        from timely_env.agents.robbins_monro import learn
    else:
        from timely_env.agents.deep import learn  # loads torch

    taken, function = learn(task, problem, settings, seed, report)
    return Policy(function, task, sizes, about | {"steps": taken})
