"""The named rules that need no optimum, for any system and dynamics."""

from collections.abc import Callable

from timely_env.system import System
from timely_env.theory.renewal import constant_wait_performance, solve
from timely_env.theory.rules import ConstantWait, Rule, Threshold

Maker = Callable[[System, str], Rule]


def floor_mse(system: System, dynamics: str) -> float:
    """The MSE of the floor rule."""
    return constant_wait_performance(system, system.floor_wait).mse


RULES: dict[str, Maker] = {
    "zero-wait": lambda system, dynamics: ConstantWait(0.0),
    "floor": lambda system, dynamics: ConstantWait(system.floor_wait),
    "threshold": lambda system, dynamics: Threshold(solve(system).threshold),
}
SCHEDULING_RULES: dict[str, Maker] = {}
