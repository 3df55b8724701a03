"""The table of tasks. An id's dynamics, spaces, reward and seeded trajectories never change."""

from typing import NamedTuple

import gymnasium as gym

from timely_env import checks
from timely_env.system import System

EPISODE_STEPS = 256


class Task(NamedTuple):
    """One registered id."""

    dynamics: str
    system: System
    tier: str


_PAPER = System(theta=(0.1, 0.5), sigma2=(1, 2), erasure=0.3, max_rate=1.5)
_REGIMES = {
    "MAF": _PAPER,
    "MAFBudget": _PAPER.replace(max_rate=0.5),
    "RR": _PAPER.replace(feedback=False, erasure=0.1),
    "RRBudget": _PAPER.replace(feedback=False, max_rate=0.5),
}

TASKS = {
    f"Timely/{dynamics.title()}{regime}-v0": Task(dynamics, system, "core")
    for dynamics in ("renewal",)
    for regime, system in _REGIMES.items()
}


def task_id(name: str) -> str:
    """The full id for `name`, which may leave out `Timely/` and `-v0`."""
    if isinstance(name, str):
        name = name.removeprefix("timely_env:")
        for spelling in (f"Timely/{name}", f"Timely/{name}-v0", f"{name}-v0"):
            if spelling in TASKS:
                return spelling
    return checks.one_of("task", name, TASKS)


def first_task(dynamics: str) -> str:
    """A task under `dynamics`, to which a whole system can be given."""
    return next(task for task, entry in TASKS.items() if entry.dynamics == dynamics)


def short_name(task: str) -> str:
    """The id without its namespace, which is safe as a file name."""
    return task.removeprefix("Timely/")


def register_tasks() -> None:
    """Tell Gymnasium of every task that it does not know yet."""
    for task in TASKS:
        if task not in gym.registry:
            gym.register(
                task,
                entry_point="timely_env.env:TimelyEnv",
                vector_entry_point="timely_env.vector_env:TimelyVectorEnv",
                max_episode_steps=EPISODE_STEPS,
                kwargs={"task": task},
            )
