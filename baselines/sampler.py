"""A policy on a real device: it is told how each sample fared, and says when to take the next, and of what."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from timely_env import checks
from timely_env.baselines.casting import Wrapper, cast
from timely_env.baselines.players import BatchPlayer
from timely_env.baselines.reference import baseline
from timely_env.dynamics import Dynamics
from timely_env.dynamics.ageing import Observations
from timely_env.dynamics.base import Reward
from timely_env.dynamics.batches import as_observations
from timely_env.dynamics.events import Sample
from timely_env.model.system import System
from timely_env.numerics.decay import Array
from timely_env.numerics.jit import compiled
from timely_env.theory.rules import Rule, acting

Act = Callable[[Observations], Array]


class Decision(NamedTuple):
    """Wait so long, in the system's time unit, and then sample this process, counted from 0."""

    wait: float
    process: int


class Sampler:
    """Runs a policy on a real link. Call `reset`, and then `step` after each sample.

    It keeps the ages and any belief from what it is told, takes each wait as obeyed, and draws nothing.

    Args:
        policy: A baseline's name, or anything that `score` takes.
        task: The task that the policy is for.
        wrapper: As for `score`, but only Timely's own action wrappers.
        normalize: As for `score`.
        keywords: Those of `gym.make`, such as a fitted `system`.
    """

    def __init__(
        self, policy: Any, task: str, *, wrapper: Wrapper | None = None, normalize: Any = None, **keywords: Any
    ) -> None:
        policy = baseline(policy, task, **keywords) if isinstance(policy, str) else policy
        player = cast(policy, task, keywords, wrapper, normalize)
        if not isinstance(player, BatchPlayer):
            raise ValueError(
                "a Sampler has no environment for wrappers to wrap. Pass a function that does their work on a batch "
                "of observations, and returns the task's own actions."
            )
        self._set_up(player.problem.system, player.problem.dynamics, player.problem.max_wait, player.start)

    def _set_up(self, system: System, dynamics: Dynamics, max_wait: float, start: Callable[[], Act]) -> None:
        self._system, self._dynamics, self._max_wait, self._start = system, dynamics, max_wait, start
        self._constants = dynamics.constants(system, max_wait, Reward())
        self._decision: Decision | None = None

    def reset(self, observation: ArrayLike | None = None) -> Decision:
        """Start as if each process had just been sampled in turn, or else from one of the task's observations."""
        system, dynamics = self._system, self._dynamics
        size = dynamics.observation_size(system)
        seen = None if observation is None else dynamics.read(system, as_observations(observation, size)[:1])
        self._state, self._act = np.zeros((dynamics.state_rows(system), 1)), self._start()
        dynamics.resume(system, self._state, seen)
        self._shown, self._out = np.empty((1, size), np.float32), np.empty((dynamics.outputs, 1))
        compiled(type(dynamics).observe)(self._constants, self._state, self._shown)
        return self._decide()

    def step(self, delay: float, lost: bool = False) -> Decision:
        """Take in the last sample: how long it held the link, and whether it was lost.

        For a lost sample, `delay` is the time until you gave it up. Without feedback, `lost` changes no decision.
        """
        if self._decision is None:
            raise ValueError("call reset() before step().")
        delay = checks.positive("delay", delay, or_zero=True)
        if np.ndim(lost) or lost not in (True, False):
            raise ValueError(f"lost must be True or False, got {lost!r}.")
        system, dynamics = self._system, self._dynamics
        self._samples.append(Sample(self._decision.process, delay, bool(lost)))
        if (process := dynamics.next_in_step(system, self._samples[-1])) is not None:
            self._decision = Decision(0.0, process)
            return self._decision
        block = dynamics.given(system, self._samples)
        compiled(type(dynamics).step)(self._constants, self._state, *block, 0, self._actions, self._shown, self._out)
        return self._decide()

    def _decide(self) -> Decision:
        self._actions, self._decision = self._act(self._shown.copy()), None
        self._samples: list[Sample] = []
        if np.isnan(self._actions).any():
            raise ValueError("the policy's action is NaN. Check its weights, and call reset().")
        wait, *preferences = self._actions[0].tolist()
        process = preferences.index(max(preferences)) if preferences else 0
        self._decision = Decision((min(max(wait, -1.0), 1.0) + 1) * self._max_wait / 2, process)
        return self._decision


def rule_sampler(rule: Rule, system: System, dynamics: Dynamics) -> Sampler:
    """A sampler of a rule, which needs no task to be solved."""
    sampler, no_limit = Sampler.__new__(Sampler), 2**20 * (system.mean_busy + system.floor_wait)
    sampler._set_up(system, dynamics, no_limit, lambda: acting(rule, system, dynamics, no_limit))
    return sampler
