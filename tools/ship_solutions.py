"""Solve the registered tasks whose solutions are slow, and write them into the package.

A released task's reward holds its solution, so its file is never replaced.
"""

from timely_env.files import write_whole
from timely_env.tasks import TASKS
from timely_env.theory import stored
from timely_env.theory.bursty import solver

if __name__ == "__main__":
    for system in dict.fromkeys(task.system for task in TASKS.values() if task.dynamics.has_link_states):
        if not (path := stored.SHIPPED / stored.file_name(solver.SOLVER, system)).exists():
            write_whole(path, stored.to_bytes(arrays := solver.solve_tables(system)))
            print(path.name, arrays["numbers"])
