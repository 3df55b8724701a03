"""The best policy under each dynamics, solved once per process."""

from dataclasses import dataclass
from functools import lru_cache

from timely_env import checks
from timely_env.dynamics import DYNAMICS, Dynamics
from timely_env.model.system import System, checked
from timely_env.theory.renewal.busy import is_hopeless
from timely_env.theory.renewal.theorems import solve
from timely_env.theory.rules import Plan
from timely_env.theory.scheduling.relaxation import Relaxation
from timely_env.theory.table import THEORIES


@dataclass(frozen=True)
class Optimum:
    """The least long-run sum MSE within the budget.

    Attributes:
        mse: That MSE.
        price: The MSE that one more sample per unit time would save. 0 where the budget is slack.
        exact: False where `mse` is only the best known.
        lower_bound: An MSE that no policy beats. Under `scheduling`, and wherever `exact` is false, it is
            the bound from solving each process alone. Under `bursty` it is the grid's own value, or
            else that bound on a link as good as the best of every state. Otherwise it is `mse`.
        upper_bound: An MSE that a policy reaches. Under `bursty` it is that of the solver's policy in a
            simulation, plus three standard errors. Otherwise it is `mse`.
    """

    mse: float
    price: float
    exact: bool
    lower_bound: float
    upper_bound: float | None = None


def optimum(system: System, dynamics: str = "renewal") -> Optimum:
    """The optimum of `system` under `renewal`, `timeline`, `scheduling`, `bursty` or `sensing` dynamics.

    It is exact for any number of processes under `renewal`, and on the timeline with feedback or without
    erasures. Otherwise it is exact for one or two processes, and the best known for more. Under `bursty` it
    also needs feedback and two states. There and under `sensing`, it takes up to a minute the first time.
    """
    kind = DYNAMICS[checks.one_of("dynamics", dynamics, DYNAMICS)]
    system = kind.runs(checked(system))
    best = best_plan(system, kind)
    if best.bracket:
        return Optimum(best.mse, best.price, best.exact, *best.bracket)
    relaxed = THEORIES[kind.name].always_bounded or not best.exact
    # Where the bound is tight, a grid's small error could put the optimum under it.
    bound = min(Relaxation(system).lower_bound(), best.mse) if relaxed else best.mse
    return Optimum(best.mse, best.price, best.exact, bound, best.mse)


def floor_mse(system: System, dynamics: Dynamics) -> float:
    """The MSE of the least constant wait that meets the budget."""
    return THEORIES[dynamics.name].floor_mse(dynamics.runs(system), dynamics)


def stand_in(system: System, dynamics: Dynamics) -> System:
    """The system, or one like it that the paper's formulas cover."""
    return THEORIES[dynamics.name].stand_in(system)


def longest_wait(system: System, dynamics: Dynamics) -> float:
    """The longest wait that the theorems' rule or the best one asks for."""
    known = THEORIES[dynamics.name].longest_wait(system)
    return (
        max(solve(stand_in(system, dynamics)).threshold, best_plan(system, dynamics).longest_wait)
        if known is None
        else known
    )


def best_plan(system: System, dynamics: Dynamics) -> Plan:
    """The optimum together with the rule that reaches it."""
    return _solved(system, dynamics.name)


@lru_cache(maxsize=256)
def _solved(system: System, dynamics: str) -> Plan:
    theory, kind = THEORIES[dynamics], DYNAMICS[dynamics]
    if system.link is None and is_hopeless(system):
        return Plan(theory.baselines["floor"](system, kind), floor_mse(system, kind), 0.0, system.floor_wait)
    return theory.solve(system)
