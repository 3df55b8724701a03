"""The native vector environment as a stable-baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvObs, VecEnvStepReturn

from timely_env.tasks.env_base import problem_of, refuse_options
from timely_env.tasks.registry import native_spec


class TimelyVecEnv(VecEnv):
    """Many copies of a task as a `VecEnv` of Stable-Baselines3 (SB3), stepped together on one set of arrays.

    It resets in the step that ends an episode, and that step's info holds `terminal_observation`,
    `TimeLimit.truncated`, and `episode` as SB3's `Monitor` gives it.
    All copies share one random stream, which `seed` sets, and one set of attributes.

    Args:
        task: A task id, or a native vector environment in same-step mode, with any vector wrappers on it.
        num_envs: The number of copies, for a task id.
        infos: False leaves the task's own keys out of the infos, which is quicker.
        **keywords: Those of `gym.make_vec`, for a task id.

    Raises:
        ValueError: If a vector environment is not in same-step mode, or comes with `num_envs` or keywords.
    """

    def __init__(self, task: str | VectorEnv, num_envs: int = 1, *, infos: bool = True, **keywords: Any) -> None:
        if isinstance(task, str):
            task = gym.make_vec(native_spec(task), num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **keywords)
        elif keywords or num_envs not in (1, task.num_envs):
            raise ValueError("num_envs and keywords go with a task id. Pass them to gym.make_vec instead.")
        if task.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise ValueError('SB3 resets in the same step. Make the environment with autoreset_mode="SameStep".')
        self.vector_env = task
        self._keys = tuple(problem_of(task).infos) if infos else ()
        self._returns, self._length, self._made = np.zeros(task.num_envs), 0, time.monotonic()
        super().__init__(task.num_envs, task.single_observation_space, task.single_action_space)

    def reset(self) -> VecEnvObs:
        observations, infos = self.vector_env.reset(seed=self._seeds[0])
        self._returns[:], self._length = 0.0, 0
        self.reset_infos = self._split(infos)
        self._reset_seeds()
        return observations

    def set_options(self, options: list[dict] | dict | None = None) -> None:
        for one in options if isinstance(options, list) else [options]:
            refuse_options(one or {})

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, batch = self.vector_env.step(self._actions)
        infos = self._split(batch.get("final_info", batch))
        self._returns += rewards
        self._length += 1
        if "final_obs" in batch:
            self.reset_infos = self._split(batch)
            rest = {"l": self._length, "t": round(time.monotonic() - self._made, 6)}
            for info, last, total in zip(infos, batch["final_obs"], self._returns.tolist(), strict=True):
                info.update(
                    {"terminal_observation": last, "TimeLimit.truncated": True, "episode": {"r": total, **rest}}
                )
            self._returns[:], self._length = 0.0, 0
        return observations, rewards.astype(np.float32), truncated, infos

    def _split(self, batch: dict[str, Any]) -> list[dict[str, Any]]:
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": False} for _ in range(self.num_envs)]
        for key in (*self._keys, *{"regret"} & batch.keys()):
            for info, value in zip(infos, batch[key].tolist(), strict=True):
                info[key] = value
        return infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Sequence[Any]:
        return self.vector_env.render() or ()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self._for_each(getattr(self._owner(attr_name), attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(self._for_each(None, indices)) != self.num_envs:
            raise ValueError("indices must name every copy, as they share their attributes. Pass None.")
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        return self._for_each(getattr(self._owner(method_name), method_name)(*args, **kwargs), indices)

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return self._for_each(False, indices)

    def _owner(self, name: str) -> Any:
        """The outermost layer that has the attribute."""
        layer: Any = self.vector_env
        while not hasattr(layer, name) and hasattr(layer, "env"):
            layer = layer.env
        return layer

    def _for_each(self, value: Any, indices: VecEnvIndices) -> list[Any]:
        return [value for _ in self._get_indices(indices)]
