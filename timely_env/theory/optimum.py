"""The entry to the solvers: a system's optimum, its floor and its bounds under any dynamics, each solved only once."""

from dataclasses import dataclass, replace
from functools import lru_cache

from timely_env import progress
from timely_env.dynamics import DYNAMICS, Dynamics
from timely_env.model.system import System
from timely_env.theory.confirmation import FINEST
from timely_env.theory.renewal.busy_time import is_hopeless
from timely_env.theory.renewal.theorems import solve
from timely_env.theory.rules import Plan
from timely_env.theory.scheduling import solver as scheduling
from timely_env.theory.scheduling.whittle import Relaxation
from timely_env.theory.simulated.rollout import MANY
from timely_env.theory.solvers import THEORIES
from timely_env.theory.value_functions.base import Indifferent
from timely_env.theory.value_iteration.ages import MOST_PROCESSES

#: Below this share of the MSE, the gap between the floor and the optimum is too small to divide by.
LEAST_GAP = 1e-6


@dataclass(frozen=True)
class Optimum:
    """What `optimum` returns: the least long-run sum MSE within the budget, and how far it can be trusted.

    Attributes:
        mse: That MSE.
        price: The MSE that one more sample per unit time would save. 0 where the budget is slack.
        exact: False where `mse` is only the best known: no solver covers the system, or its grid is too coarse for it.
        lower_bound: An MSE that no policy beats. Under `scheduling`, and wherever `exact` is false, it is
            the bound from solving the processes alone or in small groups, or a grid's own value, which errs low.
            Otherwise it is `mse`.
        upper_bound: An MSE that a policy reaches. Under `bursty` it is that of the solver's policy in a
            simulation, plus three standard errors. Otherwise it is `mse`.
        open_share: Where `exact` is false, how far `lower_bound` may lie below `mse`, as a share of the gain over the
            floor. No policy scores above 1 plus this. 0 where `exact` is true, and None where no gain is known.
        grid_error: How far value iteration on the ages moved `mse` when its grid's spacing was halved. 0 under the
            other solvers.
        error: How far `mse` may lie from the true MSE of the `optimal` baseline: a grid's error, or four standard
            errors of a simulation. 0 where a formula gives it.
    """

    mse: float
    price: float
    exact: bool
    lower_bound: float
    upper_bound: float | None = None
    open_share: float | None = None
    grid_error: float = 0.0
    error: float = 0.0


def optimum_of(system: System, dynamics: Dynamics, plan: Plan) -> Optimum:
    """A plan's numbers, with their bounds."""
    low, high = plan.bracket or (THEORIES[dynamics.name].lower_bound(system, plan), plan.mse)
    _check_bound(plan, low)
    low, gain = min(low, plan.mse), gain_over_floor(system, dynamics, plan)  # the bound is tight to within the error
    share = 0.0 if plan.exact else gain and max(plan.mse - low, plan.error) / gain
    return Optimum(plan.mse, plan.price, plan.exact, low, high, share, 3 * plan.extrapolation, plan.error)


def gain_over_floor(system: System, dynamics: Dynamics, plan: Plan) -> float | None:
    """How far the floor's MSE lies above the plan's, or None where the solver cannot tell the two apart."""
    gain = floor_mse(system, dynamics) - plan.mse
    return gain if gain > max(LEAST_GAP * plan.mse, plan.extrapolation if plan.exact else plan.error) else None


def _check_bound(plan: Plan, bound: float) -> None:
    if plan.mse + plan.error + FINEST * plan.mse < bound:
        raise ArithmeticError(
            f"the solver gives an MSE of {plan.mse:.6g}, to within {plan.error:.2g}, where no policy can beat "
            f"{bound:.6g}. That is a fault in Timely. Please report it, with this system."
        )


def floor_mse(system: System, dynamics: Dynamics) -> float:
    """The MSE of the least constant wait that meets the budget."""
    return THEORIES[dynamics.name].floor_mse(dynamics.runs(system), dynamics)


def floor_rate(system: System, dynamics: Dynamics) -> float:
    """The floor's samples per unit time."""
    return THEORIES[dynamics.name].floor_rate(dynamics.runs(system))


def iid_approximation(system: System, dynamics: Dynamics) -> System:
    """The system, or one like it that the paper's formulas cover."""
    return THEORIES[dynamics.name].iid_approximation(system)


def longest_wait(system: System, dynamics: Dynamics) -> float:
    """The longest wait that the theorems' rule or the best one asks for."""
    known = THEORIES[dynamics.name].longest_wait(system)
    return (
        max(solve(iid_approximation(system, dynamics)).threshold, best_plan(system, dynamics).longest_wait)
        if known is None
        else known
    )


def best_plan(system: System, dynamics: Dynamics) -> Plan:
    """The optimum together with the rule that reaches it."""
    return _solved(system, dynamics.name)


def released_plan(system: System, dynamics: Dynamics, lean: bool) -> Plan:
    """The plan that the first scheduling ids were released with."""
    if system.processes <= MOST_PROCESSES or is_hopeless(system):
        return best_plan(system, dynamics)
    return _bounded(scheduling.released_plan(system, lean or system.processes <= MANY), system)


@lru_cache(maxsize=256)
def _solved(system: System, dynamics: str) -> Plan:
    theory, kind = THEORIES[dynamics], DYNAMICS[dynamics]
    if system.link is None and is_hopeless(system):
        return Plan(theory.floor(system, kind), floor_mse(system, kind), 0.0, system.floor_wait, values=Indifferent())
    with progress.reporting(f"solving this system under {dynamics} dynamics"):
        plan = theory.solve(system)
    return _bounded(plan, system) if theory.obeys_whittle else plan


def _bounded(plan: Plan, system: System) -> Plan:
    """`plan`, held against Whittle's bound. An estimate that lies below that, within its error, is raised to it."""
    if not plan.error:
        return plan
    bound = Relaxation(system).lower_bound()
    _check_bound(plan, bound)
    low, high = plan.bracket or (bound, plan.mse)
    return replace(plan, mse=max(plan.mse, bound), bracket=plan.bracket and (max(low, bound), max(high, bound)))
