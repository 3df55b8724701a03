"""A policy's spaces as JSON data. A network acts in [-1, 1] or from action 0, and these map that to the task's own."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete, Space
from numpy.typing import NDArray

from timely_env.tasks.batches import bounds_of

Spaces = tuple[Space, Space]


def usual_spaces(sizes: tuple[int, int], discrete: bool) -> Spaces:
    """The observation and action spaces of a system's tasks, which a policy file need not record."""
    actions = Discrete(sizes[1]) if discrete else Box(-1.0, 1.0, sizes[1:], np.float32)
    return Box(0.0, 1.0, sizes[:1], np.float32), actions


def to_data(space: Space) -> dict[str, Any]:
    """What `from_data` reads."""
    low, high = bounds_of(space)
    return {"kind": type(space).__name__, "low": low.tolist(), "high": high.tolist(), "dtype": str(space.dtype)}


def from_data(data: dict[str, Any]) -> Space:
    """The space that `to_data` described."""
    low, high, dtype = np.array(data["low"]), np.array(data["high"]), np.dtype(data["dtype"])
    if data["kind"] == "Box":
        return Box(low.astype(dtype), high.astype(dtype), dtype=dtype.type)
    if data["kind"] == "MultiBinary":
        return MultiBinary(low.shape)
    counts, start = (high - low + 1).astype(np.int64), low.astype(np.int64)
    return MultiDiscrete(counts, start=start) if counts.ndim else Discrete(int(counts), start=int(start))


def to_task(actions: NDArray[Any], space: Any) -> NDArray[Any]:
    """A network's batch of actions, in the task's action space."""
    if isinstance(space, Discrete):
        return actions + int(space.start)
    middle, half = (space.high + space.low) / 2, (space.high - space.low) / 2
    return np.clip(middle + half * actions.reshape(-1, *space.shape), space.low, space.high)
