"""The baselines and the best plan where the agent picks the process."""

from timely_env.dynamics import SCHEDULING
from timely_env.model.system import System
from timely_env.theory.cycle_rules import CYCLE_RULES, Maker, floor_mse, floor_plan
from timely_env.theory.iteration.ages import MOST_PROCESSES, table_plan
from timely_env.theory.renewal.theorems import solve
from timely_env.theory.rules import Plan
from timely_env.theory.scheduling.relaxation import Relaxation
from timely_env.theory.scheduling.schedulers import ExpectedFall, Priority
from timely_env.theory.simulated.trials import Trials


def _even_wait(system: System) -> float:
    return system.floor_wait / system.samples_per_cycle


BASELINES: dict[str, Maker] = CYCLE_RULES | {
    "greedy": lambda system, _: Priority(ExpectedFall(system), _even_wait(system)),
    "whittle": lambda system, _: Priority(Relaxation(system).index, _even_wait(system)),
}


def best_plan(system: System) -> Plan:
    """Exact for one or two processes, and otherwise the best baseline."""
    plan = table_plan(system, SCHEDULING) if system.processes <= MOST_PROCESSES else _best_baseline(system)
    return plan if plan.mse < floor_mse(system, SCHEDULING) else floor_plan(plan, system, SCHEDULING)


def longest_wait(system: System) -> float | None:
    """No baseline waits longer than the theorems' rule, so none need be run to know."""
    return solve(system).threshold if system.processes > MOST_PROCESSES else None


def _best_baseline(system: System) -> Plan:
    """The baseline that does best in one simulation, with its MSE and price from another."""
    makers = [BASELINES[name] for name in ("floor", "threshold", "greedy", "whittle")]
    heats, final = Trials(system, SCHEDULING, work=2**19), Trials(system, SCHEDULING, work=2**22, seed=1)
    make = min(makers, key=lambda make: heats.play(make(system, SCHEDULING)).mse)
    rule, price = make(system, SCHEDULING), 0.0
    mse = final.play(rule).mse
    if system.max_rate and system.floor_wait:
        cut = 0.02 * system.max_rate
        price = max(final.play(make(system.replace(max_rate=system.max_rate - cut), SCHEDULING)).mse - mse, 0.0) / cut
    return Plan(rule, mse, price, solve(system).threshold, exact=False)
