"""A slotted task over its joint states, for the exact value of any policy."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from timely_env.numerics.decay import Array
from timely_env.slotted.value_iteration import Iteration

if TYPE_CHECKING:
    from timely_env.slotted.model import Slotted


class JointStates:
    """The task interface's `FiniteForm`."""

    def __init__(self, model: "Slotted") -> None:
        self._model, self.states = model, math.prod(model.tables.sizes.tolist())
        self._iteration = Iteration(model.chains, model.channels, model.starts)

    def observations(self) -> NDArray[Any]:
        tables = self._model.tables
        return tables.observe(
            np.indices(tables.sizes.tolist(), np.int32).reshape(len(tables.sizes), -1).T + tables.firsts
        )

    def places(self, observations: NDArray[Any]) -> NDArray[np.intp]:
        return self._model.joint(self._model.tables.read(observations))

    def outcome(self, action: int) -> tuple[Array, float, Array]:
        pairs = zip(self._model.chains, self._model.subsets[action], strict=True)
        return self._iteration.cost, 1.0, reduce(np.add.outer, [sent * chain.samples for chain, sent in pairs]).ravel()

    def backups(self, values: Array) -> Iterator[tuple[int, Array]]:
        return self._iteration.backups(values, 0.0)
