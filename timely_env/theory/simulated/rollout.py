"""Long runs of a policy on seeded draws. One seed gives every policy the same service times and erasures."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from timely_env.dynamics.ageing import Observations
from timely_env.dynamics.base import INFO_KEYS, Dynamics
from timely_env.dynamics.simulator import Simulator
from timely_env.model.system import System
from timely_env.numerics.decay import Array

#: Keeps these draws apart from those of `env.reset(seed=...)` with the same seed.
STREAM = 0x5C02E
MOST_ENVS = 4096


class Size(NamedTuple):
    """`envs` independent runs, each of `burn_in` steps that are left out and `length` that count."""

    envs: int
    burn_in: int
    length: int


class Totals(NamedTuple):
    """Sums over the counted steps, with one entry per run."""

    error: Array
    duration: Array
    samples: Array
    mean_samples: float

    def penalised(self, price: float) -> tuple[float, Array]:
        """`ratio` of the MSE plus `price` times the rate."""
        return ratio(self.error + price * self.mean_samples, self.duration)


def size_for(system: System, dynamics: Dynamics, steps: int) -> Size:
    """Split about `steps` steps into runs that are long against the system's memory."""
    cycle = round(system.samples_per_cycle / dynamics.samples_per_step(system))
    memory = min(math.ceil(8 / (1 - system.miss_chance)), 4096) * cycle
    envs = min(max(steps // max(256, 2 * memory), 64), MOST_ENVS)
    # Whole rounds only: a policy that takes turns is periodic, and all the runs keep in step.
    period = system.processes if dynamics.picks_process else 1
    return Size(envs, max(memory, 64), period * math.ceil(steps / envs / period))


def roll_out(simulator: Simulator, act: Callable[[Observations], Array], size: Size, seed: int) -> Totals:
    """Run `act`, which maps a batch of observations to actions, without episodes."""
    observations, out = simulator.reset(np.random.default_rng([seed, STREAM]))
    sums = np.zeros_like(out)
    for step in range(size.burn_in + size.length):
        observations, out = simulator.step(act(observations))
        if step >= size.burn_in:
            sums += out
    error, duration, samples = (sums[INFO_KEYS.index(key)] for key in ("error", "duration", "samples"))
    return Totals(error, duration, samples, size.length * simulator.dynamics.samples_per_step(simulator.system))


def ratio(amounts: Array, durations: Array) -> tuple[float, Array]:
    """A ratio of sums, and each run's share in its error by the delta method."""
    value = float(amounts.sum() / durations.sum())
    return value, (amounts - value * durations) / durations.mean()


def standard_error(shares: Array) -> float:
    """The standard error of an estimate, given each run's share in its error."""
    return float(shares.std(ddof=1) / math.sqrt(shares.size))


def paired_excess(
    policy: tuple[float, Array], near: tuple[float, Array], far: tuple[float, Array], gap: float
) -> tuple[float, float]:
    """How far `policy` lies above `near`, and the standard error. All three ran on the same draws.

    `far` is known to lie `gap` above `near`, so its sampling error is a control variate.
    """
    own, control = policy[1] - near[1], far[1] - near[1]
    spread = float(control @ control)
    weight = min(max(float(own @ control) / spread, 0.0), 1.0) if spread else 0.0
    excess = policy[0] - near[0] - weight * (far[0] - near[0] - gap)
    return excess, standard_error(own - weight * control)
