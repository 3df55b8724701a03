"""The samples behind a simulator's steps, for drawing and for logs. The ages come from the kernel."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from timely_env.dynamics.base import INFO_KEYS
from timely_env.numerics.decay import Array

if TYPE_CHECKING:
    from timely_env.dynamics.simulator import Simulator


class Turn(NamedTuple):
    """One process's use of the link in a step: `retries` erased samples from `start`, then a last one."""

    process: int
    start: float
    retries: int
    sampled_at: float
    finished_at: float
    erased: bool


class Step(NamedTuple):
    """One step of one environment, on its clock, with the receiver's ages at its start."""

    start: float
    wait: float
    duration: float
    ages: Array
    turns: list[Turn]


class Recorder:
    """Follows the first environment of a simulator that has just been reset."""

    def __init__(self, simulator: "Simulator") -> None:
        self.simulator, self.now = simulator, 0.0
        self.ages = simulator.ages[:, 0].copy()

    def record(self, out: Array) -> Step:
        """The step that gave the outputs `out`.

        The renewal model has no link to follow: as a step ends, each process gets a sample one service old.
        """
        simulator, system = self.simulator, self.simulator.system
        wait, duration = (float(out[INFO_KEYS.index(key), 0]) for key in ("wait", "duration"))
        service, erased, extra = (part[:, 0].tolist() for part in simulator.last_draws)
        scheduling = simulator.dynamics == "scheduling"
        retried = system.feedback and not scheduling
        clock, end, turns = self.now + wait, self.now + duration, []
        for draw, process in enumerate(simulator.last_choice[:1].tolist() if scheduling else range(system.processes)):
            lost = bool(erased[draw]) and not retried
            if simulator.dynamics == "renewal":
                turns.append(Turn(process, end - service[draw], 0, end - service[draw], end, lost))
            else:
                retries, sampled_at = (int(erased[draw]), clock + extra[draw]) if retried else (0, clock)
                turns.append(Turn(process, clock, retries, sampled_at, sampled_at + service[draw], lost))
                clock = sampled_at + service[draw]
        step = Step(self.now, wait, duration, self.ages, turns)
        self.now, self.ages = end, simulator.ages[:, 0].copy()
        return step


def age_path(steps: list[Step], process: int) -> tuple[Array, Array]:
    """The corners of one process's saw-tooth of ages over consecutive steps: their times, and the ages."""
    corners = [(steps[0].start, float(steps[0].ages[process]))]
    for turn in (turn for step in steps for turn in step.turns if turn.process == process and not turn.erased):
        time, age = corners[-1]
        corners += [
            (turn.finished_at, age + turn.finished_at - time),
            (turn.finished_at, turn.finished_at - turn.sampled_at),
        ]
    (time, age), end = corners[-1], steps[-1].start + steps[-1].duration
    times, ages = np.array([*corners, (end, age + end - time)]).T
    return times, ages
