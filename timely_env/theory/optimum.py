"""The best policy under each dynamics, solved once per process."""

from dataclasses import dataclass
from functools import lru_cache

from timely_env import checks
from timely_env.dynamics import DYNAMICS
from timely_env.system import System
from timely_env.theory.renewal import solve
from timely_env.theory.rules import Plan, Threshold


@dataclass(frozen=True)
class Optimum:
    """The least long-run sum MSE within the budget.

    Attributes:
        mse: That MSE.
        price: The MSE that one more sample per unit time would save. 0 where the budget is slack.
        exact: False where `mse` is only the best known.
    """

    mse: float
    price: float
    exact: bool


def optimum(system: System, dynamics: str = "renewal") -> Optimum:
    """The optimum of `system` under `dynamics`."""
    best = best_plan(system, checks.one_of("dynamics", dynamics, DYNAMICS))
    return Optimum(best.mse, best.price, best.exact)


@lru_cache(maxsize=256)
def best_plan(system: System, dynamics: str) -> Plan:
    """The optimum together with the rule that reaches it."""
    solution = solve(system)
    return Plan(Threshold(solution.threshold), solution.mse, solution.price, solution.threshold)
