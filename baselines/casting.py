"""From what a user hands to `score`, to a player that acts as the policy really does. Or to a refusal."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import VectorEnv

from timely_env.baselines import evidence, stacks
from timely_env.baselines.acting import check_policy
from timely_env.baselines.players import BatchPlayer, Player, Stack, StackPlayer, bases
from timely_env.baselines.stacks import is_one_of, is_passive, layers, unplayable
from timely_env.baselines.terms import posed_for
from timely_env.env import TimelyEnv
from timely_env.env_base import EnvBase
from timely_env.problem import Problem
from timely_env.tasks import task_id
from timely_env.vector_env import TimelyVectorEnv

Wrapper = Callable[[Any], Any]
#: A function that wraps vector environments is given one of this size.
VECTOR_LANES = 256
TRIAL_STEPS = 24
_OWN = ("DiscreteWaits", "TimeUnitWaits", "VectorDiscreteWaits", "VectorTimeUnitWaits")


def cast(
    policy: Any, task: str, keywords: Mapping[str, Any], wrapper: Wrapper | None = None, normalize: Any = None
) -> Player:
    """`policy` on `task` under its own terms: through `wrapper`, or else through the wrappers that it holds."""
    check_policy(policy)
    if normalize is not None and normalize is not False and not hasattr(normalize, "normalize_obs"):
        raise TypeError(f"normalize must be an SB3 VecNormalize, or False, got {type(normalize).__name__}.")
    task, problem = task_id(task), posed_for(policy, task, keywords)
    held = policy.get_env() if hasattr(policy, "get_env") else None
    outer, held = _peel(held)
    build = _from_function(wrapper, task, problem) if wrapper else None
    env = build() if build else held
    active = _active(env)
    if wrapper and not bases(env):
        raise ValueError("wrapper must return the environment that it is given, wrapped, and in this process.")

    if normalize is None and not _normalisers(active):
        if _normalisers(_active(held)):
            raise ValueError(
                "this model holds a VecNormalize beneath other wrappers, and wrapper= has none. Leave wrapper= out, "
                "or add the VecNormalize to it in its place."
            )
        if outer is None:
            evidence.refuse_lost_statistics(policy)
        normalize = outer
    elif normalize and _normalisers(active):
        raise ValueError("the wrappers hold a VecNormalize already, so normalize= would be a second. Leave it out.")
    for one in _normalisers([*active, normalize]):
        if getattr(getattr(one, "obs_rms", None), "count", 1) < 1 and getattr(policy, "num_timesteps", 0):
            raise evidence.lost_statistics()
    scale = normalize.normalize_obs if normalize else None

    if len({type(layer) for layer in active}) <= 1 and all(is_one_of(layer, *_OWN) for layer in active):
        if not wrapper:
            _refuse_hidden(held)
        if normalize is None:
            evidence.refuse_lost_wrappers(policy)
        if not active:
            return BatchPlayer(policy, problem, scale)
        if len(active) == len(bases(env)) and len({getattr(layer, "waits", ()) for layer in active}) == 1:
            own = stacks.copy_onto(active[0], functools.partial(_base_like, task=task, problem=problem))
            if isinstance(own, VectorEnv):
                return BatchPlayer(policy, problem, scale, own.actions, own.single_action_space)  # type: ignore[attr-defined]
            return BatchPlayer(policy, problem, scale, own.action, own.action_space)
    return StackPlayer(policy, problem, build or _from_held(held, task, problem), scale)


def _peel(env: Any) -> tuple[Any, Any]:
    """A `VecNormalize` that comes last before the model, which is a function of a batch, and the rest."""
    layer = env
    while layer is not None and stacks.is_vec_env(layer) and "venv" in vars(layer):
        if is_one_of(layer, "VecNormalize"):
            return layer, layer.venv
        if not is_passive(layer):
            break
        layer = layer.venv
    return None, env


def _active(env: Any) -> list[Any]:
    return [] if env is None else [layer for layer in layers(env) if not is_passive(layer)]


def _normalisers(found: list[Any]) -> list[Any]:
    return [layer for layer in found if hasattr(type(layer), "normalize_obs")]


def _refuse_hidden(env: Any) -> None:
    for layer in [] if env is None else layers(env):
        if is_one_of(layer, "SubprocVecEnv") and not layer.closed and (names := stacks.hidden_wrappers(layer)):
            raise unplayable(names, "they are in other processes")


def _single(task: str, problem: Problem) -> gym.Env:
    return gym.make(gym.spec(task), disable_env_checker=True, **problem.keywords())


def _vec_env(task: str, problem: Problem, count: int) -> Any:
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv([functools.partial(_single, task, problem)] * count)


def _from_function(wrapper: Wrapper, task: str, problem: Problem) -> Callable[[], Any]:
    """Give `wrapper` the first kind of environment that it takes: a single one, a vector, or an SB3 `VecEnv`."""
    errors = []
    for make in (
        lambda: _single(task, problem),
        lambda: gym.make_vec(gym.spec(task), VECTOR_LANES, **problem.keywords()),
        lambda: _vec_env(task, problem, VECTOR_LANES),
    ):
        try:
            given = make()
            env = wrapper(given)
            if not (isinstance(env, gym.Env | VectorEnv) or stacks.is_vec_env(env)):
                raise ValueError(f"wrapper must return an environment, got {type(env).__name__}.")
            for layer in layers(env):  # an SB3 wrapper takes Gymnasium's vector without a word, and then fails
                if "venv" in vars(layer) and not stacks.is_vec_env(layer.venv):
                    raise TypeError(f"{type(layer).__name__} wraps an SB3 VecEnv. Put a DummyVecEnv beneath it.")
        except (AssertionError, AttributeError, TypeError, ImportError) as error:
            errors.append(error)
        else:
            return lambda make=make: wrapper(make())  # type: ignore[misc]
    raise errors[0]


def _base_like(base: Any, task: str, problem: Problem) -> Any:
    """A new environment of `problem`, to stand where `base` does."""
    new: Any
    if is_one_of(base, "TimelyEnv"):
        new = TimelyEnv(task, **problem.keywords())
    elif is_one_of(base, "TimelyVectorEnv"):
        mode = base.metadata["autoreset_mode"]
        new = TimelyVectorEnv(task, base.num_envs, base.max_episode_steps, mode, **problem.keywords())
    elif is_one_of(base, "SubprocVecEnv"):
        return _vec_env(task, problem, base.num_envs)
    else:
        raise unplayable([type(base).__name__], "it is not one of Timely's own environments, in this process")
    new.spec = base.spec
    return new


def _from_held(env: Any, task: str, problem: Problem) -> Callable[[], Any]:
    """Copies of the stack that a model holds, once they are seen not to share their state."""
    _refuse_hidden(env)
    names = list(dict.fromkeys(type(layer).__name__ for layer in _active(env)))
    if any(isinstance(base, EnvBase) and base.max_wait != problem.max_wait for base in layers(env)):
        raise unplayable(names, "they were made for another max_wait than this system has", env)

    def build() -> Any:
        return stacks.copy_onto(env, functools.partial(_base_like, task=task, problem=problem))

    if not data_equivalence(_trial(build, 1), _trial(build, 2), exact=True):
        raise unplayable(names, "their copies share state or draw unseeded numbers", env)
    return build


def _trial(build: Callable[[], Any], copies: int) -> tuple[Any, ...]:
    """What the first of several copies shows, when they are stepped in turn."""
    runs = [Stack(build()) for _ in range(copies)]
    env, shown = runs[0].env, []
    space = gym.vector.utils.batch_space(getattr(env, "single_action_space", None) or env.action_space, runs[0].lanes)
    for seed, run in enumerate(runs):
        run.reset(seed)
    for step in range(TRIAL_STEPS):
        for place, run in enumerate(runs):
            space.seed(step + TRIAL_STEPS * place)
            observations = run.step(space.sample())[0]
            if place == 0:
                shown.append(observations if isinstance(observations, dict | tuple) else np.array(observations))
    return tuple(shown)
