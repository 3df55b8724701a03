"""Timely: a Gymnasium benchmark whose optimum is known. Importing it registers the tasks."""

from timely_env import tasks as _tasks
from timely_env.model.system import System
from timely_env.model.system_file import load_system, save_system
from timely_env.theory.optimum import Optimum, optimum
from timely_env.theory.renewal.theorems import (
    Performance,
    Solution,
    constant_wait_performance,
    solve,
    threshold_performance,
)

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
