"""Timely: a Gymnasium benchmark whose optimum is known. Importing it registers the tasks."""

import importlib
from typing import TYPE_CHECKING, Any

from timely_env import tasks as _tasks
from timely_env.model.system import System
from timely_env.model.system_file import load_system, save_system
from timely_env.solving import constant_wait_performance, optimum, solve, threshold_performance
from timely_env.theory.renewal.theorems import Performance, Solution

if TYPE_CHECKING:
    from timely_env.theory.optimum import Optimum

__version__ = "0.4.0"
__all__ = [
    "Optimum",
    "Performance",
    "Solution",
    "System",
    "constant_wait_performance",
    "load_system",
    "optimum",
    "save_system",
    "solve",
    "threshold_performance",
]

_tasks.register_tasks()


def __getattr__(name: str) -> Any:
    if name == "Optimum":  # on demand, as it brings in every solver
        return getattr(importlib.import_module("timely_env.theory.optimum"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
