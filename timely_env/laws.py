"""Laws of the service time: how to draw from each, and what the solvers need to know of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from timely_env.decay import Array

Shape = tuple[int, ...]


class Law(ABC):
    """The law of one sample's service time Y."""

    mean: float

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        """Independent service times."""

    @abstractmethod
    def total(self, rng: np.random.Generator, counts: Array) -> Array:
        """For each of `counts` (flat, each at least 1), the sum of that many service times."""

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
        return _times(rng.standard_exponential(shape), self.mean)

    def total(self, rng: np.random.Generator, counts: Array) -> Array:
        return _times(rng.standard_gamma(counts), self.mean)

    def exceeded(self, chance: Array) -> Array:
        return -self.mean * np.log(chance)

    def transforms(self, rates: Array) -> tuple[Array, Array]:
        x = rates * self.mean
        return x / (1 + x), x * x / (1 + x)


def _times(values: Array, factor: float) -> Array:
    values *= factor
    return values
