"""What a release promises, as JSON data. To pin one, install it and run: python tests/released/surface.py FILE"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from timely_env import System, wrappers
from timely_env.agents import pretrained
from timely_env.baselines import baseline
from timely_env.experiments.cli import build_parser, main

MODULES = ["timely_env", *(f"timely_env.{name}" for name in ("wrappers", "baselines", "agents", "experiments"))]
TASK = "Timely/TimelineMAFBudget-v0"
FIT = "fit --delays delays.csv --signals signals.csv"
COMMANDS = [
    "tasks",
    "solve --task Scheduling",
    "train RenewalMAF --agent robbins-monro --steps 640",
    "score RenewalMAF floor --steps 1024",
    "simulate TimelineMAF floor --steps 64",
    "benchmark --task RenewalMAF --agent robbins-monro --steps 640 --out out --jobs 1",
    "report out",
    "speed --task RenewalMAF --rounds 1",
    FIT,
]


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(thing):
    """The public attributes that Timely itself gives a class or an object, with the parameters of its methods."""
    kind = thing if inspect.isclass(thing) else type(thing)
    own = [vars(base) for base in kind.__mro__ if base.__module__.startswith("timely_env")]
    names = {name for space in (*own, vars(thing)) for name in space}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: parameters(value) if inspect.isfunction(value) else None for name, value in found.items()}


def names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            attributes = members(thing) if inspect.isclass(thing) else {}
            found[f"{module.__name__}.{name}"] = {"parameters": parameters(thing), "attributes": attributes}
    objects = {
        "a system": System(1, 1),
        "an environment": gym.make(TASK).unwrapped,
        "a vector environment": gym.make_vec(TASK, 2),
        "a baseline": baseline("floor", TASK),
        "a policy": pretrained(TASK),
        "an online reward": wrappers.OnlineReward(gym.make(TASK)),
        "a menu of waits": wrappers.DiscreteWaits(gym.make(TASK)),
    }
    return found | {name: {"parameters": [], "attributes": members(thing)} for name, thing in objects.items()}


def flags():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        command: {
            flag: {"nargs": action.nargs, "required": action.required, "choices": list(action.choices or ())}
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in commands.choices.items()
    }


def paths(data, prefix=""):
    if isinstance(data, dict):
        return {path for key, value in data.items() for path in (prefix + key, *paths(value, f"{prefix}{key}/"))}
    return {path for item in data for path in paths(item, prefix)} if isinstance(data, list) else set()


def json_keys():
    rng, found = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.savetxt("delays.csv", rng.lognormal(0, 1, 300), header="delay_s", comments="")
        walk = np.convolve(rng.standard_normal(600), 0.9 ** np.arange(50))[:600]
        np.savetxt("signals.csv", np.c_[np.arange(600), walk], delimiter=",", header="time_s,level", comments="")
        for command in COMMANDS:
            with contextlib.redirect_stdout(io.StringIO()) as out:
                assert main([*command.split(), "--json"]) == 0, command
            found[command] = sorted(paths(json.loads(out.getvalue())))
    return found


def specs():
    found = {task: gym.make(task).spec.to_json() for task in gym.registry if task.startswith("Timely/")}
    found["keywords"] = gym.make(
        TASK, erasure=0.5, max_wait=9, system=System(0.2, 1, service="constant")
    ).spec.to_json()
    for wrapper in (wrappers.OnlineReward, wrappers.TimeUnitWaits, wrappers.DiscreteWaits):
        found[wrapper.__name__] = wrapper(gym.make(TASK)).spec.to_json()
    return found


def run(env, steps):
    """A few numbers that depend on all of a seeded run: the last observation, and sums of the rewards and infos."""
    env.reset(seed=11)
    space, sums = env.action_space, {}
    for step in range(steps):
        wave = np.sin(step + np.arange(int(np.prod(space.shape)))).reshape(space.shape)
        action = wave.astype(np.float32) if space.dtype.kind == "f" else (wave > 0).astype(np.int64)
        observation, reward, _, truncated, info = env.step(action)
        for key, value in {"reward": reward, "truncated": truncated, **info}.items():
            sums[key] = sums.get(key, 0.0) + float(np.sum(value)) * (1 + step / steps)
    return {"observation": np.ravel(observation).tolist(), **sums}


def runs(text):
    spec = EnvSpec.from_json(text)
    found = {"single": run(gym.make(spec), 256)}
    return found if spec.additional_wrappers else found | {"vector": run(gym.make_vec(spec, 3), 300)}


if __name__ == "__main__":
    seeded = {name: {"spec": text, "runs": runs(text)} for name, text in specs().items()}
    surface = {"names": names(), "flags": flags(), "json_keys": json_keys(), "seeded": seeded}
    Path(sys.argv[1]).write_text(json.dumps(surface, separators=(",", ":")).replace('},"', '},\n"') + "\n")
