"""Solve the registered tasks whose solutions are slow, and write them into the package.

A released task's reward holds its solution, so its file is never replaced.
"""

import os
import shutil
import tempfile
from pathlib import Path

from timely_env.builtin.catalog import TASKS
from timely_env.dynamics import BURSTY, SCHEDULING, SENSING
from timely_env.slotted import model as slotted
from timely_env.slotted.catalog import SLOTTED_TASKS
from timely_env.tasks.registry import make_problem
from timely_env.theory import solution_cache
from timely_env.theory.bursty import solver as bursty
from timely_env.theory.rule_evaluation import measured_rate
from timely_env.theory.scheduling import group_bound, index_tuning
from timely_env.theory.scheduling.solver import MOST_EXACT
from timely_env.theory.sensing import solver as sensing
from timely_env.utils.files import write_whole
from timely_env.utils.solution_cache import to_bytes

#: Sixteen times the work that measures the rate of a user's own optimum.
RATE_WORK = 2**28
SOLVERS = {
    BURSTY.name: [(bursty.SOLVER, bursty.solve_tables)],
    SENSING.name: [(sensing.SOLVER, sensing.solve_tables)],
    SCHEDULING.name: [
        (index_tuning.SOLVER, index_tuning.solve_settings),
        (group_bound.SOLVER, group_bound.solve_bound),
    ],
}

if __name__ == "__main__":
    for task in TASKS.values():
        for name, solve in SOLVERS.get(task.dynamics.name, []):
            system = task.dynamics.runs(task.system)
            wanted = name != group_bound.SOLVER or system.processes > MOST_EXACT
            if wanted and not (path := solution_cache.SHIPPED / solution_cache.file_name(name, system)).exists():
                write_whole(path, to_bytes(solve(system)))
                print(path.name)
    for task in TASKS.values():
        system = task.dynamics.runs(task.system)
        plan, path = (
            task.solver.best_plan(system),
            solution_cache.SHIPPED / solution_cache.file_name(task.solver.rate_name, system),
        )
        if plan.price and not plan.spends_budget and not path.exists():
            write_whole(path, to_bytes(measured_rate(system, task.dynamics, plan.rule, RATE_WORK)))
            print(path.name)
    with tempfile.TemporaryDirectory() as cache:  # whatever is not shipped yet is solved into it
        os.environ["XDG_CACHE_HOME"] = cache
        for name in SLOTTED_TASKS:
            make_problem(name, {}).references.policy("lp-index")
        for path in Path(cache).rglob("slotted-*.npz"):
            print(shutil.copy(path, slotted.SOLVED))
