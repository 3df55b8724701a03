"""What every solver returns: a value, and a rule that reaches it, in the system's own units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from timely_env.numerics.decay import Array


class Decision(NamedTuple):
    """A rule's answer for a batch of sensors."""

    wait: Array
    process: NDArray[np.intp] | None = None  # only where the agent picks it
    memory: Any = None


class Rule(ABC):
    """A policy over times, not observations."""

    @abstractmethod
    def decide(self, busy: Array, ages: Array, memory: Any = None) -> Decision:
        """Act on the last busy time, shape (n,), and the ages that the sensor believes, shape (K, n).

        Where the dynamics does not show one of the two, it is empty. `memory` is that of the rule's last
        decision, or None at the start.
        """


@dataclass(frozen=True)
class ConstantWait(Rule):
    """The same wait before every cycle."""

    wait: float

    def decide(self, busy: Array, ages: Array, memory: Any = None) -> Decision:
        return Decision(np.full(ages.shape[1], self.wait))


@dataclass(frozen=True)
class Threshold(Rule):
    """The theorems' policy."""

    threshold: float

    def decide(self, busy: Array, ages: Array, memory: Any = None) -> Decision:
        return Decision(np.maximum(self.threshold - busy, 0.0))


@dataclass(frozen=True)
class Plan:
    """A solver's best rule, its MSE, the budget's price, and the longest wait that the rule asks for."""

    rule: Rule
    mse: float
    price: float
    longest_wait: float
    exact: bool = True
