"""The best policy under each dynamics, solved once per process."""

import dataclasses
from dataclasses import dataclass
from functools import lru_cache

from timely_env import checks
from timely_env.dynamics.base import DYNAMICS
from timely_env.model.system import System, checked
from timely_env.theory.catalogue import RULES, SCHEDULING_RULES, floor_mse
from timely_env.theory.iteration.ages import MOST_PROCESSES, table_plan
from timely_env.theory.renewal.theorems import solve
from timely_env.theory.rules import Plan, Threshold
from timely_env.theory.scheduling.relaxation import Relaxation
from timely_env.theory.simulated.trials import Trials
from timely_env.theory.timeline import index_rule


@dataclass(frozen=True)
class Optimum:
    """The least long-run sum MSE within the budget.

    Attributes:
        mse: That MSE.
        price: The MSE that one more sample per unit time would save. 0 where the budget is slack.
        exact: False where `mse` is only the best known.
        lower_bound: An MSE that no policy beats. Under `scheduling`, and wherever `exact` is false, it is
            the bound from solving each process alone. Otherwise it is `mse`.
    """

    mse: float
    price: float
    exact: bool
    lower_bound: float


def optimum(system: System, dynamics: str = "renewal") -> Optimum:
    """The optimum of `system` under `renewal`, `timeline` or `scheduling` dynamics.

    It is exact for any number of processes under `renewal`, and on the timeline with feedback or without
    erasures. Otherwise it is exact for one or two processes, and the best known for more.
    """
    best = best_plan(checked(system), checks.one_of("dynamics", dynamics, DYNAMICS))
    relaxed = dynamics == "scheduling" or not best.exact
    # Where the bound is tight, a grid's small error could put the optimum under it.
    bound = min(Relaxation(system).lower_bound(), best.mse) if relaxed else best.mse
    return Optimum(best.mse, best.price, best.exact, bound)


def longest_wait(system: System, dynamics: str) -> float:
    """The longest wait that the theorems' rule or the best one asks for."""
    if dynamics == "scheduling" and system.processes > MOST_PROCESSES:
        return solve(system).threshold  # no baseline waits longer, so none need be run
    return max(solve(system).threshold, best_plan(system, dynamics).longest_wait)


@lru_cache(maxsize=256)
def best_plan(system: System, dynamics: str) -> Plan:
    """The optimum together with the rule that reaches it."""
    if dynamics == "renewal":
        solution = solve(system)
        return Plan(Threshold(solution.threshold), solution.mse, solution.price, solution.threshold)
    if dynamics == "timeline" and system._miss == 0:
        plan = index_rule.exact_plan(system)
    elif system.processes <= MOST_PROCESSES:
        plan = table_plan(system, dynamics)
    else:
        plan = index_rule.simulated_plan(system) if dynamics == "timeline" else _best_baseline(system)
    floor = floor_mse(system, dynamics)
    if plan.mse < floor and (system.floor_wait or plan.longest_wait or dynamics == "scheduling"):
        return plan
    # The solver found the floor again, whose MSE is known exactly.
    return dataclasses.replace(plan, rule=RULES["floor"](system, dynamics), mse=floor)


def _best_baseline(system: System) -> Plan:
    """The baseline that does best in one simulation, with its MSE and price from another."""
    makers = [RULES["floor"], RULES["threshold"], *SCHEDULING_RULES.values()]
    heats, final = Trials(system, "scheduling", work=2**19), Trials(system, "scheduling", work=2**22, seed=1)
    make = min(makers, key=lambda make: heats.play(make(system, "scheduling")).mse)
    rule, price = make(system, "scheduling"), 0.0
    mse = final.play(rule).mse
    if system.max_rate and system.floor_wait:
        cut = 0.02 * system.max_rate
        price = max(final.play(make(system.replace(max_rate=system.max_rate - cut), "scheduling")).mse - mse, 0.0) / cut
    return Plan(rule, mse, price, solve(system).threshold, exact=False)
