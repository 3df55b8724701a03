"""Behaviour cloning and fitted Q iteration, both by least squares on random features of the observation."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from timely_env.offline.dataset import Dataset
from timely_env.offline.features import CHUNK, RandomFeatures, one_hot, rows_of

Policy = Callable[[Any], NDArray[Any]]


def behaviour_cloning(data: Dataset, seed: int, *, units: int, ridge: float) -> Policy:
    """Take the action that the behaviour most often took, or in a `Box` its mean action."""
    space, features = data.action_space, RandomFeatures(rows_of(data.observations), units, np.random.default_rng(seed))
    seen = features(rows_of(data.observations)).astype(np.float64)
    targets = one_hot(data.actions, space) if isinstance(space, Discrete) else rows_of(data.actions)
    weights = np.linalg.solve(seen.T @ seen + ridge * len(data) * np.eye(features.size), seen.T @ targets)

    def policy(observations: Any) -> NDArray[Any]:
        fitted = features(rows_of(observations)) @ weights
        if isinstance(space, Discrete):
            return space.start + fitted.argmax(axis=1)
        return np.clip(fitted.reshape(-1, *space.shape), space.low, space.high)

    return policy


def fitted_q(
    data: Dataset, seed: int, *, units: int, ridge: float, gamma: float, rounds: int, candidates: int
) -> Policy:
    """Fitted Q iteration (Ernst, Geurts and Wehenkel, 2005).

    Q is bilinear in the observation's features and the action's. In a `Box`, it picks among so many `candidates`, which
    are actions from the data.
    """
    space: Any = data.action_space
    rng = np.random.default_rng(seed)
    features = RandomFeatures(rows_of(data.observations), units, rng)
    if isinstance(space, Discrete):
        choices = int(space.start) + np.arange(int(space.n))
    else:
        choices = _spread_out(data.actions, candidates, rng)
    now, after = features(rows_of(data.observations)), features(rows_of(data.next_observations))
    taken, offered = _action_features(data.actions, space), _action_features(choices, space).T
    gram = ridge * len(data) * np.eye(features.size * taken.shape[1])
    for first in range(0, len(data), CHUNK):
        both = (now[first : first + CHUNK, :, None] * taken[first : first + CHUNK, None]).reshape(-1, len(gram))
        gram += (both := both.astype(np.float64)).T @ both
    factor, values = cho_factor(gram), np.zeros(len(data))
    for _ in range(rounds):
        targets = data.rewards + gamma * values
        sums = now.T @ (taken * (targets - targets.mean()).astype(np.float32)[:, None])  # a constant changes no choice
        weights = cho_solve(factor, sums.ravel()).reshape(sums.shape).astype(np.float32)
        values = (offered.T @ (after @ weights).T).max(axis=0)
    return lambda observations: choices[(features(rows_of(observations)) @ weights @ offered).argmax(axis=1)]


def _spread_out(actions: NDArray[Any], count: int, rng: np.random.Generator) -> NDArray[Any]:
    """Some of the actions: half of them as the behaviour took them, and half evenly over the range that it covered."""
    pool = actions[rng.integers(len(actions), size=4096)]
    rows, picks = rows_of(pool), list(range(count // 2))
    while len(picks) < count:
        picks.append(int(np.linalg.norm(rows[:, None] - rows[picks], axis=2).min(axis=1).argmax()))
    return pool[picks]


def _action_features(actions: Any, space: Any) -> NDArray[np.float32]:
    """A column for each discrete action. In a `Box`, each entry and its square, and which of each pair is larger."""
    if isinstance(space, Discrete):
        return one_hot(actions, space)
    entries = rows_of(2 * (actions - space.low) / (space.high - space.low) - 1).T
    orders = [np.sign(one - other) for one, other in itertools.combinations(entries, 2)]
    return np.column_stack([np.ones(len(actions)), *entries, *entries**2, *orders]).astype(np.float32)


LEARN: dict[str, Callable[..., Policy]] = {"behaviour-cloning": behaviour_cloning, "fitted-q": fitted_q}
