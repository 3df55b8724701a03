"""Any policy that a user brings, as one function from the task's observations to the task's actions."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper

from timely_env.dynamics.ageing import Observations
from timely_env.dynamics.batches import as_actions
from timely_env.env import TimelyEnv
from timely_env.numerics.decay import Array
from timely_env.problem import Problem
from timely_env.tasks import task_like
from timely_env.wrappers import DiscreteWaits, TimeUnitWaits

Actor = Callable[[Observations], Array]
Wrapper = Callable[[gym.Env], gym.Env]


def actor(policy: Any, problem: Problem, wrapper: Wrapper | None = None, normalize: Any = None) -> Actor:
    """`policy` at the start of a run: deterministic, with fresh memory, and through its wrappers."""
    if not (hasattr(policy, "predict") or callable(policy)):
        raise TypeError(
            f"policy must be a function of a batch of observations or have SB3's predict, got "
            f"{type(policy).__name__}. For a baseline's name use baseline(), and for a file load_policy()."
        )
    if normalize is None and hasattr(policy, "get_vec_normalize_env"):
        normalize = policy.get_vec_normalize_env()
    if normalize is not None and not hasattr(normalize, "normalize_obs"):
        raise TypeError(f"normalize must be an SB3 VecNormalize, got {type(normalize).__name__}.")
    if wrapper is None:
        trained_on = _training_env(policy)
    else:
        trained_on = wrapper(TimelyEnv(task_like(problem.system, problem.dynamics), **problem.keywords()))
    layers = list(_action_wrappers(trained_on))
    _check_spaces(policy, problem, _action_space(layers[0]) if layers else problem.action_space())
    conversions = [_conversion(layer) for layer in layers]
    size = problem.action_space().shape[0]
    state, started = None, False

    def act(observations: Observations) -> Array:
        nonlocal state, started
        count = len(observations)
        seen = observations if normalize is None else normalize.normalize_obs(observations)
        if hasattr(policy, "predict"):
            starts = np.full(count, not started)
            actions, state = policy.predict(seen, state=state, episode_start=starts, deterministic=True)
        else:
            actions = policy(seen)
        started = True
        for convert in conversions:
            actions = convert(actions)
        if size == 1 and np.shape(actions) == (count,):
            actions = np.reshape(actions, (count, 1))
        return as_actions(actions, (count, size))

    return act


def _training_env(policy: Any) -> Any:
    """The Gymnasium environment inside an SB3 model's `VecEnv`, where it lives in this process."""
    outer = policy.get_env() if hasattr(policy, "get_env") else None
    inner: Any = getattr(outer, "unwrapped", None)
    return inner.envs[0] if hasattr(inner, "envs") else getattr(inner, "vector_env", None)


def _action_wrappers(env: Any) -> Iterator[Any]:
    while hasattr(env, "env"):
        if isinstance(env, gym.ObservationWrapper | VectorObservationWrapper):
            raise ValueError(
                f"score cannot replay the observation wrapper {type(env).__name__}. Pass a function that "
                "does the same to a batch of observations and then calls the policy."
            )
        if isinstance(env, gym.ActionWrapper | VectorActionWrapper):
            yield env
        env = env.env


def _action_space(layer: Any) -> gym.Space:
    return layer.single_action_space if isinstance(layer, VectorActionWrapper) else layer.action_space


def _conversion(layer: Any) -> Callable[[Any], Any]:
    """What an action wrapper does, for a whole batch."""
    space = _action_space(layer)
    if isinstance(layer, VectorActionWrapper):
        return layer.actions
    if isinstance(layer, DiscreteWaits | TimeUnitWaits):  # these take a batch as it is
        return layer.action
    if isinstance(space, Discrete):
        table = np.array([layer.action(space.start + choice) for choice in range(space.n)])
        return lambda actions: table[np.ravel(actions) - space.start]
    return lambda actions: np.array([layer.action(action) for action in actions])


def _check_spaces(policy: Any, problem: Problem, action_space: gym.Space) -> None:
    own, wanted = getattr(policy, "observation_space", None), problem.observation_space()
    if own is not None and own.shape != wanted.shape:
        raise ValueError(
            f"policy is for observations of shape {own.shape}, and this task's have shape {wanted.shape}. "
            "Score it on the task that it was trained on."
        )
    own = getattr(policy, "action_space", None)
    if own is not None and own != action_space:
        raise ValueError(
            f"policy is for the action space {own}, and this task's is {action_space}. Score it on the task "
            "that it was trained on, and pass any action wrapper that it was trained through as wrapper=."
        )
