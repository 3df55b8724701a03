"""The optimum for one or two processes, by relative value iteration on the ages that the sensor believes.

A step is a wait and then samples: one of each process on the timeline, or the chosen one when scheduling.
The values are kept as two tables, of error and of duration, so that they serve for any level.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from timely_env.dynamics.base import samples_per_step
from timely_env.model.system import System
from timely_env.numerics.decay import Array, ramp, staleness
from timely_env.theory.iteration.grid import Grid
from timely_env.theory.iteration.quadrature import gauss_rule
from timely_env.theory.levels import Outcome, level_at, settle
from timely_env.theory.renewal.busy import Span, service_span
from timely_env.theory.renewal.theorems import solve
from timely_env.theory.rules import Decision, Plan, Rule

MOST_PROCESSES = 2
#: Grid cells a process. The choice of process puts kinks in the values, which need more.
CELLS = {"timeline": 56, "scheduling": 64}
SERVICE_NODES = 20
CANDIDATE_WAITS = 33
#: The share of a sweep's change that is taken. Below 1, turn-taking rules converge too.
DAMPING = {"timeline": 1.0, "scheduling": 0.75}
TOLERANCE = 1e-5
#: Past the first depth, a wait leaves every process all but stale. Past the second, the tables cannot resolve it.
STALE_DEPTH, DEEPEST = 7.0, 12.0


@dataclass(frozen=True, eq=False)
class TableRule(Rule):
    """The wait from one table. Then, where there is a choice, process 1 if `saving` is positive there."""

    grid: Grid
    waits: Array
    saving: Array | None

    def decide(self, busy: Array, ages: Array, memory: Any = None) -> Decision:
        waits = np.maximum(self.grid.read(self.waits, ages), 0.0)
        if self.saving is None:
            return Decision(waits)
        return Decision(waits, (self.grid.read(self.saving, ages + waits) > 0).astype(np.intp))


def table_plan(system: System, dynamics: str) -> Plan:
    """The optimum under `timeline` without feedback, or under `scheduling`."""
    cells = CELLS[dynamics] * (8 if system.processes == 1 else 1)
    coarse, fine = _Solver(system, dynamics, cells // 2), _Solver(system, dynamics, cells)
    depth, rough, _ = settle(system, coarse.play, 10 * TOLERANCE, deepest=DEEPEST)
    fine.values = _apply(coarse.grid.reader(fine.grid.ages), coarse.values)
    depth, mse, price = settle(system, fine.play, 10 * TOLERANCE, depth, DEEPEST)
    rule = fine.rules[depth]
    if price and depth > STALE_DEPTH:  # any long wait is as good as another, so take the one that spends the budget
        wait = system.floor_wait * samples_per_step(system, dynamics) / system.samples_per_cycle
        rule = dataclasses.replace(rule, waits=np.full_like(rule.waits, wait))
    # The values are concave, so a grid reads them too low, by the square of its spacing: extrapolate.
    return Plan(rule, mse + (mse - rough) / 3, price, float(rule.waits.max()))


class _Solver:
    def __init__(self, system: System, dynamics: str, cells: int) -> None:
        self.system, self.dynamics = system, dynamics
        self.grid = grid = Grid(system, cells + 1)
        self.stale = staleness(grid.rates * grid.ages)
        self.values = np.zeros((2, grid.ages.shape[1]))
        self.rules: dict[float, TableRule] = {}

        times, chances = gauss_rule(system._law, SERVICE_NODES)
        self.serving = self._cost(service_span(system))
        self.served = grid.reader((grid.ages[..., None] + times).reshape(system.processes, -1), chances)
        self.sampled = [self._sampled(process) for process in range(system.processes)]

        longest = max(system.mean_busy + system.floor_wait, solve(system).threshold) * 1.5
        self.spacing = longest / (CANDIDATE_WAITS - 1)
        waits = np.arange(CANDIDATE_WAITS) * self.spacing
        self.waited = grid.reader(np.hstack([grid.ages + wait for wait in waits]))
        self.waiting = np.stack([self._waiting(np.array([wait])) for wait in waits], axis=1)

    def _sampled(self, process: int) -> Any:
        """The move to the ages that will hold once a sample taken now is served, less its service time."""
        grid, erasure = self.grid, self.system.erasure
        ages = grid.ages.copy()
        if self.system.feedback:
            ages[process] = 0.0
            return (1 - erasure) * grid.reader(ages) + erasure * grid.reader(grid.ages)
        ages[process] = -np.log1p(-erasure * self.stale[process]) / grid.rates[process]
        return grid.reader(ages)

    def _cost(self, span: Span) -> Array:
        """The error and the duration, at every node, of letting a time pass."""
        ramps = span.ramp.reshape(self.system.processes, -1) / self.grid.rates
        error = (self.system.variances[:, None] * (self.stale * span.mean + (1 - self.stale) * ramps)).sum(axis=0)
        return np.stack([error, np.broadcast_to(span.mean, error.shape)])

    def _waiting(self, waits: Any) -> Array:
        return self._cost(Span(waits, np.empty(0), ramp(self.grid.rates * waits)))

    def _options(self) -> list[Array]:
        """The values once the wait is over: one table for each thing that the sensor may then do."""
        if self.dynamics == "scheduling":
            served = _apply(self.served, self.values)
            return [self.serving + _apply(sampled, served) for sampled in self.sampled]
        values = self.values
        for sampled in reversed(self.sampled):
            values = self.serving + _apply(sampled, _apply(self.served, values))
        return [values]

    def _improve(self, level: float) -> tuple[TableRule, Array, Any]:
        """The rule that is greedy for the values, its choice at each node, and its waits."""
        worth = [error - level * duration for error, duration in self._options()]
        costs = self.waiting[0] - level * self.waiting[1]
        costs += (self.waited @ np.minimum(worth[0], worth[-1])).reshape(costs.shape)
        least = costs.argmin(axis=0)
        middle, nodes = np.clip(least, 1, CANDIDATE_WAITS - 2), np.arange(costs.shape[1])
        before, here, after = (costs[middle + shift, nodes] for shift in (-1, 0, 1))
        bend = before - 2 * here + after
        vertex = np.where(bend > 0, middle + (before - after) / np.where(bend > 0, 2 * bend, 1.0), least)
        waits = self.spacing * np.clip(vertex, np.maximum(least - 1, 0), np.minimum(least + 1, len(costs) - 1))
        saving = worth[0] - worth[-1]
        return (TableRule(self.grid, waits, saving if self.dynamics == "scheduling" else None), saving > 0, waits)

    def _evaluate(self, second: Array, waits: Array, sweeps: int) -> tuple[Array, bool]:
        """Sweep the values of a fixed rule. Return its error and duration a step, and whether they settled."""
        waiting, waited = self._waiting(waits), self.grid.reader(self.grid.ages + waits)
        for _ in range(sweeps):
            options = self._options()
            change = waiting + _apply(waited, np.where(second, options[-1], options[0])) - self.values
            gains = change[:, :1].copy()
            change -= gains
            self.values += DAMPING[self.dynamics] * change
            if (np.abs(change) <= TOLERANCE * (np.abs(gains) + np.abs(self.values))).all():
                return gains[:, 0], True
        return gains[:, 0], False

    def play(self, depth: float) -> Outcome:
        """Iterate from the values in hand to the best rule for one level."""
        system, level, last = self.system, level_at(self.system, depth), np.full(2, np.inf)
        for attempt in range(25):
            self.rules[depth], second, waits = self._improve(level)
            gains, settled = self._evaluate(second, waits, sweeps=4 * (1 + attempt))
            if settled and np.allclose(gains, last, rtol=20 * TOLERANCE, atol=0):
                break
            last = gains
        cycle = gains[1] * system.samples_per_cycle / samples_per_step(system, self.dynamics)
        return Outcome(float(gains[0] / gains[1]), float(cycle - system.mean_busy))


def _apply(matrix: Any, tables: Array) -> Array:
    return np.stack([matrix @ table for table in tables])
