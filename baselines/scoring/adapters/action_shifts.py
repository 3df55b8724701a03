"""The one number by which `meet_budget` slows a policy down or speeds it up, and where that number acts."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from timely_env.numerics.decay import Array
from timely_env.numerics.scaling import scaled, unscaled


@dataclass
class Shift:
    """A positive `value` makes a policy sample less often. It acts on one of three things:

    - `wait`: it is added to the wait in the task's own action, beneath any wrappers.
    - `idling`: it is added to the preference for idling, where the actions are discrete.
    - `inputs`: the policy is shown ages and errors that are smaller by a factor of `exp(value)`, which raises its
      thresholds by as much. This is for discrete actions whose preferences cannot be seen.
    """

    target: Literal["wait", "idling", "inputs"]
    value: float = 0.0

    def observations(self, observations: Any) -> Any:
        """What the policy is shown in place of the task's observations."""
        if self.target != "inputs":
            return observations
        return scaled(unscaled(observations, np.exp(-np.clip(self.value, -30, 30)))).astype(np.float32)

    def actions(self, actions: Any) -> Any:
        """What the task is given in place of the policy's actions."""
        if self.target != "wait":
            return actions
        shifted = np.array(actions, np.float64)
        shifted[..., 0] += self.value
        return shifted


class ShiftedSimulator:
    """A simulator as a policy meets it through a shift."""

    def __init__(self, simulator: Any, shift: Shift) -> None:
        self._simulator, self._shift = simulator, shift

    def reset(self, rng: Any) -> tuple[Any, Array]:
        """The simulator's reset."""
        observations, out = self._simulator.reset(rng)
        return self._shift.observations(observations), out

    def step(self, actions: Array) -> tuple[Any, Array]:
        """The simulator's step."""
        observations, out = self._simulator.step(self._shift.actions(actions))
        return self._shift.observations(observations), out
