"""What the single and the vector environment have in common."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from numpy.typing import ArrayLike, NDArray

from timely_env import checks
from timely_env.model.system import System
from timely_env.problem import Problem, as_system, pose

RENDER_MODES = ["human", "rgb_array", "ansi"]
RENDER_FPS = 4


class EnvBase:
    """The task's constants, its spec and its renderer."""

    render_mode: str | None
    problem: Problem
    _spec: EnvSpec | None = None

    def __init__(self, task: str, render_mode: str | None, keywords: Mapping[str, Any]) -> None:
        self.problem = pose(task, keywords)
        self.max_wait = self.problem.max_wait
        self.render_mode = render_mode and checks.one_of("render_mode", render_mode, RENDER_MODES)
        self.renderer: Any = None
        if self.render_mode:
            from timely_env.rendering.renderer import Renderer

            self.renderer = Renderer(self.render_mode, RENDER_FPS)

    @property
    def system(self) -> System:
        """The system that is simulated."""
        return self.problem.system

    @property
    def dynamics(self) -> str:
        """`renewal`, `timeline` or `scheduling`."""
        return self.problem.dynamics.name

    def to_action(self, wait: ArrayLike, process: ArrayLike | None = None) -> NDArray[np.float32]:
        """The action that waits `wait` time units, clipped to `max_wait`. A batch gives a batch.

        On the scheduling tasks, `process` is the one to sample, counted from 0.
        """
        return self.problem.to_action(wait, process)

    def render(self) -> Any:
        """The recent ages and waits, in the form that `render_mode` asks for."""
        return self.renderer.render() if self.renderer else None

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how this was made. Arrays and systems become plain data, to survive JSON."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            plain = {key: np.asarray(v).tolist() if hasattr(v, "__array__") else v for key, v in spec.kwargs.items()}
            plain |= {key: value for key, value in self.system.to_dict().items() if key in plain}
            if plain.get("system") is not None:
                plain["system"] = as_system(spec.kwargs["system"]).to_dict()
            if "autoreset_mode" in plain:
                plain["autoreset_mode"] = getattr(plain["autoreset_mode"], "value", plain["autoreset_mode"])
            spec = dataclasses.replace(spec, kwargs=plain)
        self._spec = spec


def problem_of(env: Any) -> Problem:
    """The problem behind a Timely environment, through any wrappers and Gymnasium's vector modes."""
    inner = env.unwrapped
    if isinstance(inner, SyncVectorEnv | AsyncVectorEnv):
        return inner.get_attr("problem")[0]
    if not isinstance(inner, EnvBase):
        raise ValueError(f"env must be a Timely environment, got {type(inner).__name__}. Pass a Timely/ task.")
    return inner.problem
