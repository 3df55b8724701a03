"""The named rules that need no optimum, for any system and dynamics."""

from collections.abc import Callable

from timely_env.model.system import System
from timely_env.theory.renewal.theorems import constant_wait_performance, solve
from timely_env.theory.rules import ConstantWait, Rule, Threshold
from timely_env.theory.scheduling.relaxation import Relaxation
from timely_env.theory.scheduling.schedulers import ExpectedFall, InOrder, Priority

Maker = Callable[[System, str], Rule]


def floor_mse(system: System, dynamics: str) -> float:
    """The MSE of the floor rule."""
    system = _cycled(system, dynamics)
    return constant_wait_performance(system, system.floor_wait).mse


def _cycled(system: System, dynamics: str) -> System:
    """One process's age does not tell if its sample got through, so when scheduling it is never retried."""
    return system.replace(feedback=False) if dynamics == "scheduling" and system.processes == 1 else system


def _per_cycle(make: Callable[[System], Rule]) -> Maker:
    def maker(system: System, dynamics: str) -> Rule:
        rule = make(_cycled(system, dynamics))
        return InOrder(rule, system) if dynamics == "scheduling" else rule

    return maker


def _even_wait(system: System) -> float:
    return system.floor_wait / system.samples_per_cycle


RULES: dict[str, Maker] = {
    "zero-wait": _per_cycle(lambda system: ConstantWait(0.0)),
    "floor": _per_cycle(lambda system: ConstantWait(system.floor_wait)),
    "threshold": _per_cycle(lambda system: Threshold(solve(system).threshold)),
}
SCHEDULING_RULES: dict[str, Maker] = {
    "greedy": lambda system, _: Priority(ExpectedFall(system), _even_wait(system)),
    "whittle": lambda system, _: Priority(Relaxation(system).index, _even_wait(system)),
}
