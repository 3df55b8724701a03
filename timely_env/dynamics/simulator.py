"""A batch of running systems: their state, their draws and their start. It knows nothing of the theory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from timely_env.dynamics import ageing as kernel
from timely_env.dynamics.base import DYNAMICS, TIMELINE, Observations, action_size, observation_size
from timely_env.dynamics.draws import Block, count_erasures, draw_block
from timely_env.model.system import System
from timely_env.numerics.decay import Array, staleness

#: Draws per block: enough to hide NumPy's cost per call, few enough to stay in cache.
#: Seeded trajectories depend on these three.
BLOCK_SIZE = 32768
BLOCK_STEPS = 256
WARM_UP_CYCLES = 2


class Reward(NamedTuple):
    """A step earns (level * duration - error - charge) / scale."""

    level: float = 0.0
    charge: float = 0.0
    scale: float = 1.0


class Simulator:
    """`envs` independent copies of one system, stepped together."""

    def __init__(self, system: System, dynamics: str, envs: int, max_wait: float, reward: Reward) -> None:
        self.system, self.dynamics, self.envs = system, dynamics, envs
        self.observation_shape = (envs, observation_size(system, dynamics))
        self.action_shape = (envs, action_size(system, dynamics))
        fixed = [DYNAMICS.index(dynamics), system.feedback, system.erasure, system.mean_busy, max_wait]
        rates = system.decay_rates
        self._constants = np.array([*fixed, system.max_rate or 0, *reward, *rates, *system.variances / rates])
        self._state = np.zeros((kernel.AGES + system.processes * (2 if system.feedback else 3), envs))
        #: Where the steps' draws come from. A log can stand in for the law here.
        self.source: Callable[..., Block] = draw_block
        draws_per_step = envs * (1 if dynamics == "scheduling" else system.processes)
        self.block_steps = min(max(BLOCK_SIZE // draws_per_step, 1), BLOCK_STEPS)

    def reset(self, rng: np.random.Generator) -> tuple[Observations, Array]:
        """Start near the floor policy's steady state. The outputs are zero but for the busy time."""
        system, state = self.system, self._state
        self._rng = rng = np.random.Generator(np.random.SFC64(rng.integers(2**63)))  # twice PCG64's speed
        self._row = self._rows = 0
        state[:] = 0.0
        state[kernel.LAST_BUSY] = system.mean_busy
        if not system.feedback:
            # Erasures are remembered for longer than any fixed warm-up, so their run starts out geometric.
            cycle, rates = system.mean_busy + system.floor_wait, system.decay_rates
            self.ages[:] = system._law.mean + cycle * count_erasures(rng, system.erasure, self.ages.shape)
            odds = system.erasure / (1 - system.erasure)
            self.believed_ages[:] = system._law.mean + (np.log1p(odds * staleness(rates * cycle)) / rates)[:, None]

        cycles = "timeline" if self.dynamics == "scheduling" else self.dynamics
        constants = self._constants.copy()
        constants[kernel.MAX_WAIT] = system.floor_wait
        if self.dynamics == "scheduling":
            constants[kernel.DYNAMICS] = TIMELINE
        block = draw_block(system, cycles, rng, WARM_UP_CYCLES, self.envs)
        longest, unseen = np.ones((self.envs, 1)), np.empty((self.envs, 0), np.float32)
        out = np.empty((kernel.OUTPUTS, self.envs))
        for row in range(WARM_UP_CYCLES):
            kernel.step(constants, state, *block, row, longest, unseen, out)

        if self.dynamics == "scheduling":
            state[kernel.LAST_BUSY] = block.service[-1, -1]
        out[:] = 0.0
        out[kernel.BUSY] = state[kernel.LAST_BUSY]
        observations = np.empty(self.observation_shape, np.float32)
        kernel.observe(self._constants, state, observations)
        return observations, out

    def step(self, actions: Array) -> tuple[Observations, Array]:
        """Step on a C-ordered array of `action_shape`. Return new arrays: observations, and the outputs."""
        if self._row == self._rows:
            self._block = self.source(self.system, self.dynamics, self._rng, self.block_steps, self.envs)
            self._row, self._rows = 0, self.block_steps
        observations = np.empty(self.observation_shape, np.float32)
        out = np.empty((kernel.OUTPUTS, self.envs))
        service, erased, extra = self._block
        if not kernel.step(self._constants, self._state, service, erased, extra, self._row, actions, observations, out):
            raise ValueError("action is NaN. Check the policy for weights or inputs that have diverged.")
        self._row += 1
        return observations, out

    @property
    def ages(self) -> Array:
        """A view of the receiver's true ages, shape (K, envs)."""
        return self._state[kernel.AGES : kernel.AGES + self.system.processes]

    @property
    def believed_ages(self) -> Array:
        """A view of the ages as the sensor knows them, shape (K, envs)."""
        return self.ages if self.system.feedback else self._state[-self.system.processes :]

    @property
    def last_draws(self) -> Block:
        """The draws of the last step, each of shape (processes or 1, envs)."""
        return Block(*(part[self._row - 1] for part in self._block))

    @property
    def last_choice(self) -> NDArray[np.intp]:
        """The process that each agent last picked."""
        return self._state[kernel.CHOICE].astype(np.intp)
