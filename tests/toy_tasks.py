"""Small `TaskModel`s whose optima are known in closed form."""

import numpy as np
from gymnasium.spaces import Box, Discrete

from timely_env import Outcome, TaskModel


class Lazy(TaskModel):
    """The age under exponential delays, with a wait in time units. It has no optimum."""

    observation_space = Box(0, np.inf, (1,))
    action_space = Box(0, 4, (1,))

    def __init__(self, delay=1.0):
        self.delay = delay

    def initial(self, copies, rng):
        return rng.exponential(self.delay, copies)

    def transition(self, age, actions, rng):
        delay = rng.exponential(self.delay, len(age))
        duration = actions[:, 0] + delay
        return Outcome(delay, age * duration + duration**2 / 2, duration, 1)

    def observation(self, age):
        return age[:, None]

    def floor(self, observations):
        return np.zeros_like(observations)


class BestKnown(Lazy):
    def optimal(self, observations):
        return np.maximum(0.901201 * self.delay - observations, 0)


class Solved(BestKnown):
    """Yates's threshold, which solves t**2 = 2 exp(-t)."""

    optimal_mse = 1.901201

    def baselines(self):
        return {"patient": lambda observations: np.full_like(observations, 0.5)}

    def _cost(self, age):
        return age**2 / 2 - 0.901201 * age

    def value(self, observations):
        age = observations[:, 0]
        return age + self._cost(np.maximum(age, 0.901201)) - self._cost(age)

    def regret(self, observations, actions):
        age = observations[:, 0]
        return self._cost(age + actions[:, 0]) - self._cost(np.maximum(age, 0.901201))

    def text(self, age, actions):
        return f"age {age[0]:.2f}"

    def draw(self, age, actions, figure):
        figure.subplots().bar([0], age)


class Budgeted(Lazy):
    """A budget of 1/2 takes the threshold t + exp(-t) = 2."""

    max_rate, threshold = 0.5, 1.841406
    optimal_mse = 1 + (threshold**2 + 2 * (threshold + 1) * np.exp(-threshold)) / 4
    price = (1 + threshold - optimal_mse) / max_rate

    def floor(self, observations):
        return np.ones_like(observations)

    def optimal(self, observations):
        return np.maximum(self.threshold - observations, 0)


class Slots(TaskModel):
    """Action 2 sends for a charge of 6, and resets the age. Sending at age 3 or 4 costs 4 a slot."""

    observation_space, action_space, optimal_mse = Discrete(20, start=1), Discrete(2, start=1), 4.0

    def initial(self, copies, rng):
        return rng.integers(1, 4, copies)

    def transition(self, age, actions, rng):
        sends = actions == 2
        return Outcome(np.where(sends, 1, np.minimum(age + 1, 20)), age + 6 * sends, samples=sends)

    def observation(self, age):
        return age

    def floor(self, observations):
        return np.full(len(observations), 2)

    def optimal(self, observations):
        return 1 + (observations >= 3)
