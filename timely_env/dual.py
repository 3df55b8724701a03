"""`OnlineReward`: a reward that needs no solver. It learns the MSE level, and the budget's price by dual ascent."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper

from timely_env.tasks.env_base import problem_of
from timely_env.utils import checks

MEMORY = 20_000
GAIN = 0.3
#: The price's proportional term. Without it the price and a lagging learner chase each other in circles.
DAMPING = 1.0


class _Estimates:
    """Running means of the infos, and the price that dual ascent has reached."""

    def _start(self, env: gym.Env | VectorEnv, memory: int, gain: float, bound_price: bool) -> None:
        problem = problem_of(env)
        self._max_rate, self._charges_the_mean = problem.max_rate or 0.0, problem.profile.mean_samples is not None
        self._memory, self._gain = checks.whole("memory", memory, 1), checks.positive("gain", gain)
        self._error = self._duration = self._samples = self._weight = self._integral = 0.0
        self.mse = self.price = 0.0
        self._never_sampling = problem.idle_mse if bound_price else math.inf

    def _reward(self, error: Any, duration: Any, samples: Any) -> Any:
        """Take in one step of one or many environments, and reward it."""
        live = np.greater(samples + duration, 0)  # a vector environment's reset step has neither
        count = int(live.sum())
        if count == 0:
            return 0.0 * error
        self._weight = self._weight * math.exp(-count / self._memory) + count
        self._error += (float(np.sum(error)) - count * self._error) / self._weight
        self._duration += (float(np.sum(duration)) - count * self._duration) / self._weight
        self._samples += (float(np.sum(samples)) - count * self._samples) / self._weight
        if self._duration == 0 or self._error == 0:  # no time has passed yet, so there is nothing to compare with
            return 0.0 * error
        self.mse = self._error / self._duration
        if self._max_rate:
            # The overspend is relative and the price is in units of mse / max_rate, so no gain has a unit.
            overspend = self._samples / (self._max_rate * self._duration) - 1
            unit, most = self.mse / self._max_rate, math.inf
            if overspend > 0:
                # Above this price, never sampling would beat the present policy. A learner that goes there stops
                # exploring, and does not come back when the price falls.
                most = max(self._never_sampling - self.mse, 0.0) * self._duration / self._samples / unit
            self._integral = min(max(self._integral + self._gain * overspend * min(count / self._memory, 1), 0.0), most)
            self.price = min(max(self._integral + DAMPING * overspend, 0.0), most) * unit
        level = (self._error + self.price * self._samples) / self._duration
        charge = self.price * (self._samples if self._charges_the_mean else samples)
        return live * (level * duration - error - charge) / self._error


class OnlineReward(_Estimates, gym.Wrapper, RecordConstructorArgs):
    """A reward that needs no solver: it estimates the optimal MSE and the budget's price from the infos.

    The MSE is a running mean. The price follows dual ascent: it rises while the budget is overspent, and falls while it
    is not. Both estimates last across episodes.

    Args:
        env: A Timely environment.
        memory: About how many steps the running means cover.
        gain: How fast the price moves. In each `memory` steps, it changes by `gain` times the relative overspend, in
            units of `mse / max_rate`.
        bound_price: Whether to cap the price where never sampling would beat the present policy. A learner that stops
            sampling also stops exploring, and does not recover.

    Attributes:
        mse: The present estimate of the MSE.
        price: The present price.

    Raises:
        ValueError: If `memory` or `gain` is not positive.
    """

    def __init__(self, env: gym.Env, memory: int = MEMORY, gain: float = GAIN, bound_price: bool = True) -> None:
        RecordConstructorArgs.__init__(self, memory=memory, gain=gain, bound_price=bound_price)
        gym.Wrapper.__init__(self, env)
        self._start(env, memory, gain, bound_price)

    def step(self, action: Any) -> Any:
        observation, _, terminated, truncated, info = self.env.step(action)
        reward = float(self._reward(info["error"], info["duration"], info["samples"]))
        return observation, reward, terminated, truncated, info


class VectorOnlineReward(_Estimates, VectorWrapper):
    """`OnlineReward` for a vector environment, with one pair of estimates for the whole batch.

    Args:
        env: A vector of Timely environments.
        memory: As for `OnlineReward`, counted over all copies.
        gain: As for `OnlineReward`.
        bound_price: As for `OnlineReward`.

    Raises:
        ValueError: If `memory` or `gain` is not positive.
    """

    def __init__(self, env: VectorEnv, memory: int = MEMORY, gain: float = GAIN, bound_price: bool = True) -> None:
        VectorWrapper.__init__(self, env)
        self._start(env, memory, gain, bound_price)

    def step(self, actions: Any) -> Any:
        observations, _, terminated, truncated, infos = self.env.step(actions)
        # Where a same-step reset has replaced a step's info, it left zeros, and the step is in final_info.
        final = infos.get("final_info", {})
        rewards = self._reward(*(infos[key] + final.get(key, 0) for key in ("error", "duration", "samples")))
        return observations, rewards, terminated, truncated, infos
