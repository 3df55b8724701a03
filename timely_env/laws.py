"""Laws of the service time: how to draw from each, and what the solvers need to know of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from timely_env.decay import Array

Shape = tuple[int, ...]
#: Up to this many draws, their sum is quicker than one gamma draw. Seeded trajectories depend on it.
FEW_DRAWS = 5


class Law(ABC):
    """The law of one sample's service time Y."""

    mean: float

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        """Independent service times."""

    def total(self, rng: np.random.Generator, counts: Array) -> Array:
        """For each of a flat array of `counts`, the sum of that many service times."""
        from timely_env.compiled import add_runs  # loads Numba

        return add_runs(self.draw(rng, (int(counts.sum()) + 1,)), counts)

    @abstractmethod
    def exceeded(self, chance: Array) -> Array:
        """The time that Y exceeds with each probability in `chance`."""

    @abstractmethod
    def transforms(self, rates: Array) -> tuple[Array, Array]:
        """E staleness(s Y) and E ramp(s Y) for each rate s: the Laplace transform, without cancellation."""


@dataclass(frozen=True)
class Exponential(Law):
    """The paper's law."""

    mean: float

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        from timely_env.compiled import to_exponential  # loads Numba

        draws = rng.random(shape)
        to_exponential(draws.ravel(), self.mean)
        return draws

    def total(self, rng: np.random.Generator, counts: Array) -> Array:
        if counts.sum() < FEW_DRAWS * counts.size:
            return super().total(rng, counts)
        return rng.gamma(counts, self.mean)

    def exceeded(self, chance: Array) -> Array:
        return -self.mean * np.log(chance)

    def transforms(self, rates: Array) -> tuple[Array, Array]:
        x = rates * self.mean
        return x / (1 + x), x * x / (1 + x)
