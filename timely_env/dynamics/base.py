"""What a step is under each dynamics, and how its observations and actions are laid out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from timely_env.model.system import System
from timely_env.numerics.decay import Array

DYNAMICS = ("renewal", "timeline", "scheduling")
RENEWAL, TIMELINE, SCHEDULING = range(3)
#: In the order of the kernel's outputs.
INFO_KEYS = ("wait", "duration", "error", "samples", "busy", "cost")

Observations = NDArray[np.float32]


def observation_size(system: System, dynamics: str) -> int:
    """The busy time unless a step is one sample, then each age unless the model is the renewal one."""
    return (dynamics != "scheduling") + system.processes * (dynamics != "renewal")


def action_size(system: System, dynamics: str) -> int:
    """The wait, then a preference for each process where the agent picks one."""
    return 1 + system.processes * (dynamics == "scheduling")


def samples_per_step(system: System, dynamics: str) -> float:
    """The mean number of samples in a step."""
    return 1.0 if dynamics == "scheduling" else system.samples_per_cycle


def read_times(system: System, dynamics: str, observations: NDArray[Any]) -> tuple[Array, Array]:
    """The busy times, shape (n,), and ages, shape (K, n), that a batch of observations shows."""
    shown = np.minimum(np.array(observations.T, dtype=np.float64, order="C"), 1 - 2.0**-25)
    times = system.mean_busy * shown / (1 - shown)
    return (np.empty(0), times) if dynamics == "scheduling" else (times[0], times[1:])


def write_actions(size: int, max_wait: float, wait: Array, process: NDArray[np.intp] | None) -> Array:
    """The batch of actions that asks for each `wait` and `process`."""
    actions = np.full((len(wait), size), -1.0)
    actions[:, 0] = np.clip(2 * wait / max_wait - 1, -1, 1)
    if process is not None:
        actions[np.arange(len(wait)), 1 + process] = 1.0
    return actions


def as_actions(value: Any, shape: tuple[int, ...]) -> Array:
    """A user's action or batch of actions as the kernel takes it."""
    try:
        actions = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"action must be numbers of shape {shape}, got {type(value).__name__}.") from None
    if actions.shape != shape:
        raise ValueError(f"action must have shape {shape}, got shape {actions.shape}. Reshape it.")
    return actions


def as_observations(value: Any, size: int) -> NDArray[Any]:
    """A user's observation or batch of observations, as a batch."""
    observations = np.asarray(value)
    if observations.ndim not in (1, 2) or observations.shape[-1] != size:
        raise ValueError(
            f"observations must have shape ({size},) or (n, {size}), got shape {observations.shape}. "
            "Use the policy on the task that it was made for."
        )
    return observations.reshape(-1, size)
