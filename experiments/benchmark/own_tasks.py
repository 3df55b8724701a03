"""A user's task in a benchmark: a digest of what its id stands for, and its registration on a worker."""

import dataclasses
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from timely_env.baselines.scoring.adapters.isolation import is_library
from timely_env.experiments.benchmark.agent_functions import source_of
from timely_env.tasks.registry import resolve, any_problem, native_spec, shipped_base
from timely_env.utils.imports import import_object


def _spec(task: str) -> EnvSpec:
    """A spec that rests on no other id of the user's, and holds a model's class and not its name."""
    base, keywords = resolve(task)
    name = import_object(base.name) if shipped_base(task) is None and isinstance(base.name, str) else base.name
    return dataclasses.replace(native_spec(task), kwargs={"task": name, **base.make(keywords).as_json(keywords)})


def digest(task: str) -> str:
    """It changes with the id's keywords and its model's code."""
    spec, problem = _spec(task), any_problem(task, {})
    spaces = repr((problem.observation_space(), problem.action_space()))
    return source_of(task, (sorted(spec.kwargs.items()), spec.max_episode_steps, spaces)).digest


def registration(task: str) -> bytes:
    """The id's spec, pickled with the user's code that it refers to, as a worker may not have those modules."""
    spec, already = _spec(task), cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as undo:
        for name, module in list(sys.modules.items()):
            members = getattr(module, "__dict__", {})
            if (
                members.get("__file__")
                and members.get("__name__") == name
                and name not in already
                and not is_library(name)
            ):
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(spec)


@contextmanager
def registered(registration: bytes | None) -> Iterator[None]:
    """Let the id stand for this task during one run. A worker may serve another benchmark afterwards."""
    with ExitStack() as undo:
        if registration is not None:
            spec = pickle.loads(registration)
            if spec.id in gym.registry:
                undo.callback(gym.registry.update, {spec.id: gym.registry[spec.id]})
            undo.callback(gym.registry.pop, spec.id, None)
            gym.registry[spec.id] = spec
        yield
