"""The table that gives each dynamics its solver, its floor and its bounds. A new dynamics needs a row here."""

import math
from collections.abc import Callable
from typing import NamedTuple

from timely_env.dynamics import BURSTY, RENEWAL, SCHEDULING, SENSING, TIMELINE, Dynamics
from timely_env.model.system import System
from timely_env.theory.bursty import backoff
from timely_env.theory.bursty import solver as bursty
from timely_env.theory.bursty.iid_approximation import independent
from timely_env.theory.paper_policies import Maker, floor_mse, floor_rule
from timely_env.theory.renewal.theorems import solve
from timely_env.theory.rules import Plan, Threshold
from timely_env.theory.scheduling import group_bound
from timely_env.theory.scheduling import solver as scheduling
from timely_env.theory.sensing import solver as sensing
from timely_env.theory.timeline import solver as timeline
from timely_env.theory.value_functions.closed_form import RenewalValues


class Theory(NamedTuple):
    """What is known under one dynamics.

    Attributes:
        solve: The optimum, or the best plan known.
        floor: Makes the floor's rule.
        floor_mse: The floor's MSE.
        floor_rate: The floor's samples per unit time.
        longest_wait: The longest wait that the best rule asks for, where that is known without solving.
        lower_bound: An MSE that no policy beats, for a plan with no bracket.
        iid_approximation: The system without link states whose formulas set the scale of the reward and the waits.
        obeys_whittle: Whether Whittle's bound holds for the system as it is.
    """

    solve: Callable[[System], Plan]
    floor: Maker = floor_rule
    floor_mse: Callable[[System, Dynamics], float] = floor_mse
    longest_wait: Callable[[System], float | None] = lambda system: None
    lower_bound: Callable[[System, Plan], float] = lambda system, plan: (
        plan.mse if plan.exact else group_bound.lower_bound(system)
    )
    iid_approximation: Callable[[System], System] = lambda system: system
    floor_rate: Callable[[System], float] = lambda system: min(system.service_rate, system.max_rate or math.inf)
    obeys_whittle: bool = False


def _theorems(system: System) -> Plan:
    solution = solve(system)
    threshold, mse, price = solution.threshold, solution.mse, solution.price
    values = RenewalValues(system, mse + price * (system.max_rate or 0.0), threshold)
    return Plan(Threshold(threshold), mse, price, threshold, spends_budget=True, values=values)


THEORIES = {
    RENEWAL.name: Theory(_theorems),
    TIMELINE.name: Theory(timeline.best_plan, obeys_whittle=True),
    SCHEDULING.name: Theory(
        scheduling.best_plan,
        longest_wait=scheduling.longest_wait,
        lower_bound=scheduling.lower_bound,
        obeys_whittle=True,
    ),
    BURSTY.name: Theory(
        bursty.best_plan,
        lambda system, _: backoff.floor(system),
        bursty.floor_mse,
        iid_approximation=independent,
        floor_rate=bursty.floor_rate,
    ),
    SENSING.name: Theory(sensing.best_plan, sensing.floor_rule, sensing.floor_mse, sensing.checked_tick),
}
