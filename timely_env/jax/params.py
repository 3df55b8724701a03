"""`Params`: a problem's constants as a PyTree of float32 numbers, and the check that float32 can hold them."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from gymnax.environments.environment import EnvParams
from scipy.special import nbdtrc

from timely_env.builtin.problem import SystemProblem
from timely_env.jax.link import Link, link_of
from timely_env.jax.service import Exponential, Service, service_of
from timely_env.utils import checks

#: The length of an episode that is never to be truncated.
ENDLESS = 2**31 - 1
#: Sizes within this factor of 1 leave float32 room for long waits and rare service times.
RANGE = 1e24
#: Where more retries than this in a cycle are rarer than the smallest uniform draw, they can be drawn with no loop.
MOST_RETRIES = 32
#: From this rounding error in a typical step's reward, `make` warns.
COARSE_REWARD = 1e-3


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Params(EnvParams):
    """The constants of one task, in the system's units. Only `max_steps_in_episode` may be replaced.

    Attributes:
        decay_rates: How fast each process's estimate goes stale: 2 theta.
        sigma2: Each process's squared volatility.
        service: The distribution of the service time.
        arrival: The chance that a sample arrives. It keeps the digits that an erasure near 1 would lose.
        link: The link's states, under `bursty`.
        mean_busy: The mean total service time of a cycle: the unit of the observation's times.
        max_wait: The wait that action 1 asks for, or under `sensing` the tick.
        floor_wait: The least constant wait a cycle that meets the budget.
        max_rate: The budget, or 0 for none.
        level, charge, scale: A step earns `(level * duration - error - charge) / scale`.
        feedback: Whether the sensor learns of each erasure.
        shows_belief: Whether the observation ends in the belief in the link's states.
        few_retries: Whether the service is exponential, and a cycle has at most `MOST_RETRIES`.
    """

    decay_rates: Any
    sigma2: Any
    service: Service
    arrival: Any
    link: Link | None
    mean_busy: Any
    max_wait: Any
    floor_wait: Any
    max_rate: Any
    level: Any
    charge: Any
    scale: Any
    feedback: bool = _static()
    shows_belief: bool = _static()
    few_retries: bool = _static()

    @property
    def processes(self) -> int:
        """The number of processes."""
        return self.sigma2.shape[-1]

    def replace(self, **fields: Any) -> "Params":
        """A copy with another `max_steps_in_episode`. The rest is fixed, as the reward's constants depend on it."""
        for name in fields.keys() - {"max_steps_in_episode"}:
            raise ValueError(
                f"{name} cannot be replaced. Settings are fixed when an environment is made: call "
                "make(task, erasure=0.5), or the like."
            )
        return dataclasses.replace(self, **fields)


def episode_limit(steps: int) -> int:
    """The steps after which an episode is truncated, where -1 asks for no limit."""
    return ENDLESS if steps == -1 else checks.whole("max_episode_steps", steps, 1, ENDLESS)


def make_params(problem: SystemProblem, max_episode_steps: int | None = None) -> Params:
    """The constants of `problem`. `max_episode_steps` is that of `gym.make`: None for the task's own, -1 for none."""
    system, (level, charge, scale) = problem.system, problem.reward
    steps = problem.dynamics.episode_steps if max_episode_steps is None else max_episode_steps
    steps = episode_limit(steps)
    _check_float32(problem)
    service = service_of(system.law)
    too_many = nbdtrc(MOST_RETRIES, system.processes, 1 - system.erasure)
    params = Params(
        decay_rates=system.decay_rates,
        sigma2=np.array(system.sigma2),
        service=service,
        arrival=1 - (system.chain.shares @ system.chain.erasures if system.link else system.erasure),
        link=link_of(system.chain) if system.link else None,
        mean_busy=system.mean_busy,
        max_wait=problem.max_wait,
        floor_wait=system.floor_wait,
        max_rate=system.max_rate or 0.0,
        level=level,
        charge=charge,
        scale=scale,
        feedback=system.feedback,
        shows_belief=problem.dynamics.belief,
        few_retries=isinstance(service, Exponential) and bool(too_many < 2.0**-32),
    )
    return jax.tree.map(lambda value: jax.device_put(np.float32(value)), params).replace(max_steps_in_episode=steps)


def _check_float32(problem: SystemProblem) -> None:
    system, reward = problem.system, problem.reward
    cycle = system.mean_busy + system.floor_wait
    sizes = {
        "the mean service time": system.law.mean,
        "the mean cycle": cycle,
        "max_wait": problem.max_wait,
        "the least sigma2": min(system.sigma2),
        "the largest sigma2": max(system.sigma2),
        "the optimal MSE": reward.level,
        "a step's error": reward.scale,
        "the error of the longest wait": reward.level * max(problem.max_wait, cycle),
    }
    for name, size in sizes.items():
        if not 1 / RANGE <= size <= RANGE:
            raise ValueError(
                f"{name} is {size:g}, and the JAX form's float32 needs it from {1 / RANGE:g} to {RANGE:g}. Rescale the "
                "unit of time or of the signal, or use gym.make."
            )
    step = cycle * problem.samples_per_step / system.samples_per_cycle
    if (rounding := 2.0**-23 * reward.level * step / reward.scale) > COARSE_REWARD:
        warnings.warn(
            f"these processes are nearly always stale, so float32 gives a step's reward only to about {rounding:.1g}. "
            "Use gym.make, which works in float64.",
            stacklevel=4,
        )
