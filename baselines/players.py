"""A policy together with all that stands between it and the task, ready to drive simulators.

A simulator here is anything with `reset`, `step` and `done`, such as a `Meter`. It sits beneath every wrapper, so no
wrapper can change what it measures. Its `reset` carries on from where it is: wrappers and memories start anew with each
episode, and the system does not.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Space
from gymnasium.vector import AutoresetMode, VectorEnv

from timely_env.baselines.acting import actor, check_spaces
from timely_env.baselines.stacks import is_vec_env, lanes_of, layers
from timely_env.env_base import EnvBase
from timely_env.problem import Problem

#: A stack that takes this many steps for each of the task's is taken never to step it.
MOST_IDLE_STEPS = 1000
Convert = Callable[[Any], Any]


class Player(ABC):
    """One policy on one problem.

    Attributes:
        widths: The environments in each of the simulators that one copy of the wrappers needs. Empty where one
            simulator of any size will do.
    """

    problem: Problem
    widths: Sequence[int] = ()

    @abstractmethod
    def drive(self, simulators: Sequence[Any], seed: int) -> None:
        """Step the simulators until all are done."""


class BatchPlayer(Player):
    """For a policy whose wrappers, if any, are functions of a whole batch."""

    def __init__(
        self, policy: Any, problem: Problem, normalize: Convert | None = None, convert: Any = None, space: Any = None
    ) -> None:
        self._policy, self.problem, self._normalize, self._convert = policy, problem, normalize, convert
        self._space: Space = problem.action_space() if space is None else space
        check_spaces(policy, problem.observation_space(), self._space, exact=normalize is None)

    def start(self) -> Convert:
        """The policy at the start of a run, from a batch of the task's observations to a batch of its actions."""
        act, problem, started = actor(self._policy, self._space), self.problem, False

        def play(observations: Any) -> Any:
            nonlocal started
            starts, started = np.full(len(observations), not started), True
            actions = act(self._normalize(observations) if self._normalize else observations, starts)
            actions = self._convert(actions) if self._convert else actions
            return problem.dynamics.as_batch(problem.system, actions, len(starts))

        return play

    def drive(self, simulators: Sequence[Any], seed: int) -> None:
        (simulator,), play = simulators, self.start()
        observations = simulator.reset(None)[0]
        while not simulator.done:
            observations = simulator.step(play(observations))[0]


class StackPlayer(Player):
    """For any wrappers at all: `build` gives a new stack of them, and several stacks run side by side."""

    def __init__(self, policy: Any, problem: Problem, build: Callable[[], Any], normalize: Convert | None) -> None:
        self._policy, self.problem, self._build, self._normalize = policy, problem, build, normalize
        env = build()
        self.widths = [lanes_of(base) for base in bases(env)]
        prefix = "single_" if isinstance(env, VectorEnv) else ""
        self._space = getattr(env, prefix + "action_space")
        check_spaces(policy, getattr(env, prefix + "observation_space"), self._space, exact=False)

    def drive(self, simulators: Sequence[Any], seed: int) -> None:
        stacks = [Stack(self._build()) for _ in range(len(simulators) // len(self.widths))]
        for base, simulator in zip((base for stack in stacks for base in bases(stack.env)), simulators, strict=True):
            base.run_on(simulator)
        lanes, act, idle, taken = stacks[0].lanes, actor(self._policy, self._space), 0, 0
        seeds = np.random.default_rng(seed).integers(2**31, size=len(stacks)).tolist()
        shown = [stack.reset(one) for stack, one in zip(stacks, seeds, strict=True)]
        while waiting := [simulator for simulator in simulators if not simulator.done]:
            observations, starts = (join(part) for part in zip(*shown, strict=True))
            actions = act(self._normalize(observations) if self._normalize else observations, starts)
            shown = [stack.step(actions[place * lanes : (place + 1) * lanes]) for place, stack in enumerate(stacks)]
            before, taken = taken, sum(simulator.taken for simulator in waiting)
            idle = idle + 1 if taken == before else 0
            if idle > MOST_IDLE_STEPS:
                raise ValueError("the wrappers never step the environment that they were given. Wrap that one.")


class Stack:
    """A Gymnasium environment, a vector of them or an SB3 `VecEnv`, as batches of observations and episode starts."""

    def __init__(self, env: Any) -> None:
        self.env, self.lanes = env, lanes_of(env)
        self._ended = np.zeros(self.lanes, bool)

    def reset(self, seed: int) -> tuple[Any, Any]:
        """Begin."""
        env, starts = self.env, np.ones(self.lanes, bool)
        if is_vec_env(env):
            env.seed(seed)
            return env.reset(), starts
        observations = env.reset(seed=seed)[0]
        return (observations if isinstance(env, VectorEnv) else _batch_of(observations)), starts

    def step(self, actions: Any) -> tuple[Any, Any]:
        """Step, and start the next episode where one has ended."""
        env = self.env
        if is_vec_env(env):
            observations, _, ended, _ = env.step(actions)
            return observations, ended
        if isinstance(env, VectorEnv):
            observations, _, terminated, truncated, _ = env.step(actions)
            earlier, self._ended = self._ended, terminated | truncated
            same_step = env.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
            return observations, self._ended if same_step else earlier
        observation, _, terminated, truncated, _ = env.step(actions[0])
        return _batch_of(env.reset()[0] if terminated or truncated else observation), [terminated or truncated]


def bases(env: Any) -> list[Any]:
    """The Timely environments at the bottom of a stack."""
    return [layer for layer in layers(env) if isinstance(layer, EnvBase)]


def join(batches: Sequence[Any]) -> Any:
    """Batches of arrays, or of dicts or tuples of them, as one."""
    if isinstance(batches[0], dict):
        return {key: join([batch[key] for batch in batches]) for key in batches[0]}
    if isinstance(batches[0], tuple):
        return tuple(map(join, zip(*batches, strict=True)))
    return np.concatenate(batches)


def _batch_of(observation: Any) -> Any:
    if isinstance(observation, dict):
        return {key: _batch_of(value) for key, value in observation.items()}
    return tuple(map(_batch_of, observation)) if isinstance(observation, tuple) else np.array(observation)[None]
