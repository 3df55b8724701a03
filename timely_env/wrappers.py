"""Wrappers for the tasks. Each has a form for one environment, and a `Vector` form."""

import numbers
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorActionWrapper, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from timely_env.dual import OnlineReward, VectorOnlineReward
from timely_env.regret_wrappers import RecordRegret, VectorRecordRegret
from timely_env.tasks.env_base import problem_of
from timely_env.tasks.problem import Problem
from timely_env.utils import checks

__all__ = [
    "DiscreteWaits",
    "OnlineReward",
    "RecordRegret",
    "TimeUnitWaits",
    "VectorDiscreteWaits",
    "VectorOnlineReward",
    "VectorRecordRegret",
    "VectorTimeUnitWaits",
]

MAX_CHOICES = 10_000


def _with_waits(env: gym.Env | VectorEnv) -> tuple[Problem, Any, float]:
    """The problem, its action space and its `max_wait`."""
    problem = problem_of(env)
    if problem.max_wait is None:
        raise ValueError("this task has actions of its own, which Timely cannot read as waits. Leave this wrapper out.")
    if isinstance(space := problem.action_space(), Discrete):
        raise ValueError("a sensing task's actions are discrete already, and hold no wait. Leave this wrapper out.")
    return problem, space, problem.max_wait


class _TimeUnits:
    def _convert_for(self, env: gym.Env | VectorEnv) -> Box:
        _, space, self._max_wait = _with_waits(env)
        low, high = space.low.copy(), space.high.copy()
        low[0], high[0] = 0.0, self._max_wait
        return Box(low, high)

    def _convert(self, actions: ArrayLike) -> NDArray[np.float64]:
        converted = np.array(actions, dtype=np.float64, ndmin=1)
        converted[..., 0] = 2 * converted[..., 0] / self._max_wait - 1
        return converted


class _DiscreteChoices:
    def _convert_for(self, env: gym.Env | VectorEnv, waits: int | ArrayLike) -> Discrete:
        self._problem, space, max_wait = _with_waits(env)
        if isinstance(waits, numbers.Integral):
            waits = np.linspace(0, max_wait, checks.whole("waits", waits, 2, MAX_CHOICES))
        self.waits = checks.positives("waits", waits, MAX_CHOICES, or_zero=True)
        if max(self.waits) > max_wait:
            raise ValueError(
                f"waits go up to {max(self.waits):g}, past max_wait {max_wait:g}. Pass a larger max_wait to gym.make."
            )
        self._processes = space.shape[0] - 1
        return Discrete(len(self.waits) * max(self._processes, 1))

    def _convert(self, actions: ArrayLike) -> NDArray[np.float32]:
        choices, count = np.asarray(actions), len(self.waits) * max(self._processes, 1)
        if choices.dtype.kind not in "iu" or choices.min() < 0 or choices.max() >= count:
            raise ValueError(f"action must be a whole number from 0 to {count - 1}, got {actions!r}.")
        process, wait = np.divmod(choices, len(self.waits))
        return self._problem.to_action(np.take(self.waits, wait), process if self._processes else None)


class TimeUnitWaits(_TimeUnits, gym.ActionWrapper, RecordConstructorArgs):
    """Makes the action's first entry the wait itself, from 0 to `max_wait`, in the system's time unit.

    Args:
        env: A Timely environment.

    Raises:
        ValueError: If it is a sensing task, whose actions hold no wait.

    Examples:
        >>> import gymnasium as gym
        >>> from timely_env.wrappers import TimeUnitWaits
        >>> env = TimeUnitWaits(gym.make("Timely/RenewalMAF-v0"))
        >>> _ = env.reset(seed=0)
        >>> round(env.step([1.5])[4]["wait"], 3)
        1.5
    """

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self.action_space = self._convert_for(env)

    def action(self, action: Any) -> Any:
        return self._convert(action)


class DiscreteWaits(_DiscreteChoices, gym.ActionWrapper, RecordConstructorArgs):
    """Makes the action a choice from a list of waits, for learners such as DQN.

    Gymnasium's `DiscretizeAction` takes the middle of each bin, so it cannot ask for no wait. This can.
    Where the agent also picks the process, action `process * len(waits) + i` samples `process` after `waits[i]`.

    Args:
        env: A Timely environment.
        waits: The waits in the system's time unit, or a count of waits to spread evenly from 0 to `max_wait`.

    Raises:
        ValueError: If a wait is above `max_wait`, or it is a sensing task, whose actions are discrete already.

    Examples:
        >>> import gymnasium as gym
        >>> from timely_env.wrappers import DiscreteWaits
        >>> env = DiscreteWaits(gym.make("Timely/RenewalMAF-v0"), waits=[0, 0.5, 2])
        >>> _ = env.reset(seed=0)
        >>> round(env.step(2)[4]["wait"], 3)
        2.0
    """

    def __init__(self, env: gym.Env, waits: int | ArrayLike = 21) -> None:
        RecordConstructorArgs.__init__(self, waits=np.asarray(waits).tolist())
        gym.ActionWrapper.__init__(self, env)
        self.action_space = self._convert_for(env, waits)

    def action(self, action: Any) -> Any:
        return self._convert(action)


class VectorTimeUnitWaits(_TimeUnits, VectorActionWrapper):
    """`TimeUnitWaits` for a vector environment.

    Args:
        env: A vector of Timely environments.

    Raises:
        ValueError: If it is a sensing task.
    """

    def __init__(self, env: VectorEnv) -> None:
        VectorActionWrapper.__init__(self, env)
        self.single_action_space = self._convert_for(env)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def actions(self, actions: Any) -> Any:
        return self._convert(actions)


class VectorDiscreteWaits(_DiscreteChoices, VectorActionWrapper):
    """`DiscreteWaits` for a vector environment.

    Args:
        env: A vector of Timely environments.
        waits: As for `DiscreteWaits`.

    Raises:
        ValueError: If a wait is above `max_wait`, or it is a sensing task.
    """

    def __init__(self, env: VectorEnv, waits: int | ArrayLike = 21) -> None:
        VectorActionWrapper.__init__(self, env)
        self.single_action_space = self._convert_for(env, waits)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def actions(self, actions: Any) -> Any:
        return self._convert(actions)
