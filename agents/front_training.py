"""Learning a front, and training behind one."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from timely_env.agents.fronts import Front

RIDGE = 1e-5


def learn_front(env: VectorEnv, times: int, spans: list[float], rounds: int, seed: int) -> Front:
    """Play at random for `rounds` steps of the batch, and fit the readout to the next sample by least squares."""
    width = 3 * len(spans) + 1
    front = Front(times, np.array(spans, np.float32), np.zeros((width, 2), np.float32))
    if not spans or not rounds:
        return front
    rng, observations, bank = np.random.default_rng([seed, 2]), env.reset(seed=seed)[0], None
    squares, products = np.zeros((width, width)), np.zeros((width, 2))
    pace = rng.uniform(0, 0.7, env.num_envs)  # each keeps its own, so that the fit holds at any rate
    for _ in range(rounds):
        bank = front(observations, bank)[1]
        actions = rng.uniform(-1, 1, env.action_space.shape)
        actions[:, 0] = 2 * pace * rng.random(env.num_envs) ** 2 - 1
        observations = env.step(actions)[0]
        features, targets = front.features(bank).astype(np.float64), front(observations)[0][:, [times, times - 1]]
        squares, products = squares + features.T @ features, products + features.T @ targets
    readout = np.linalg.solve(squares + RIDGE * (rounds * env.num_envs) * np.eye(width), products)
    return Front(times, front.spans, readout.astype(np.float32))


class Behind(VectorWrapper):
    """A vector environment with no episodes, as seen through a front."""

    def __init__(self, env: VectorEnv, front: Front) -> None:
        super().__init__(env)
        self._front, self._bank = front, None
        size = front(np.zeros((1, *env.single_observation_space.shape), np.float32))[0].shape[1:]  # type: ignore[misc]
        self.single_observation_space = Box(-np.inf, np.inf, size, np.float32)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(self, **keywords: Any) -> Any:
        observations, infos = self.env.reset(**keywords)
        inputs, self._bank = self._front(observations)
        return inputs, infos

    def step(self, actions: Any) -> Any:
        observations, *rest = self.env.step(actions)
        inputs, self._bank = self._front(observations, self._bank)
        return inputs, *rest
