"""Solve the registered tasks whose solutions are slow, and write them into the package.

A released task's reward holds its solution, so its file is never replaced.
"""

from timely_env.dynamics import BURSTY, SENSING
from timely_env.files import write_whole
from timely_env.tasks import TASKS
from timely_env.theory import stored
from timely_env.theory.bursty import solver as bursty
from timely_env.theory.sensing import solver as sensing

SOLVERS = {
    BURSTY.name: (bursty.SOLVER, bursty.solve_tables),
    SENSING.name: (sensing.SOLVER, sensing.solve_tables),
}

if __name__ == "__main__":
    for task in TASKS.values():
        if task.dynamics.name in SOLVERS:
            (name, solve), system = SOLVERS[task.dynamics.name], task.dynamics.runs(task.system)
            if not (path := stored.SHIPPED / stored.file_name(name, system)).exists():
                write_whole(path, stored.to_bytes(arrays := solve(system)))
                print(path.name, arrays["numbers"])
