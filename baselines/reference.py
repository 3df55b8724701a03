"""The reference policies, as users call them: from observations to actions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from timely_env import checks
from timely_env.dynamics.base import as_observations, read_times
from timely_env.problem import Problem, pose
from timely_env.theory.catalogue import RULES, SCHEDULING_RULES
from timely_env.theory.rules import Rule

BASELINES = (*RULES, *SCHEDULING_RULES, "optimal")


class Baseline:
    """A rule played on a task. Call it on a batch of observations, or use it as an SB3 model.

    The scheduling rules that follow the paper's order keep their place in it. A plain call keeps that place
    here, until `reset`. `predict` hands it back as `state`, as SB3's recurrent policies do.
    """

    def __init__(self, problem: Problem, rule: Rule) -> None:
        self._problem, self._rule = problem, rule
        self.observation_space, self.action_space = problem.observation_space(), problem.action_space()
        self._state: Any = None

    def __call__(self, observations: ArrayLike) -> NDArray[np.float32]:
        actions, self._state = self.predict(observations, self._state)
        return actions

    def reset(self) -> None:
        """Start the next call at the start of a cycle."""
        self._state = None

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.float32], Any]:
        """The action for one observation or the actions for a batch, and the state for the next call."""
        problem = self._problem
        batch = as_observations(observation, self.observation_space.shape[0])
        if state is not None and state.shape[1] != len(batch):
            state = None
        if state is not None and episode_start is not None:
            state = np.where(episode_start, 0.0, state)
        decision = self._rule.decide(*read_times(problem.system, problem.dynamics, batch), state)
        actions = problem.to_action(decision.wait, decision.process)
        return actions if np.ndim(observation) == 2 else actions[0], decision.memory


def baseline(name: str, task: str, **keywords: Any) -> Baseline:
    """A reference policy for `task`. The keywords are those of `gym.make`.

    - `zero-wait` never waits.
    - `floor` takes the least constant wait that meets the budget. It scores 0.
    - `threshold` is the policy of the paper's theorems.
    - `optimal` is the optimum of the task's dynamics, or the best policy known. It scores 1.
    - `greedy` and `whittle` pick the process, on the scheduling tasks only.
    """
    return baseline_for(name, pose(task, keywords))


def baseline_for(name: str, problem: Problem) -> Baseline:
    """`baseline` for a problem that is already posed."""
    if checks.one_of("baseline", name, BASELINES) not in baseline_names(problem.dynamics):
        raise ValueError(f"baseline {name} picks a process. Use it on a scheduling task.")
    if name == "optimal":
        return Baseline(problem, problem.best.rule)
    return Baseline(problem, (RULES | SCHEDULING_RULES)[name](problem.system, problem.dynamics))


def baseline_names(dynamics: str) -> list[str]:
    """The baselines that can play under `dynamics`."""
    return [name for name in BASELINES if dynamics == "scheduling" or name not in SCHEDULING_RULES]
