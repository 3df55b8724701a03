"""`Slotted`: the slotted tier's task, as a `TaskModel`."""

import json
import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import NDArray

from timely_env.monte_carlo.estimators import standard_error
from timely_env.numerics.decay import Array
from timely_env.numerics.jit import compiled
from timely_env.slotted import baselines, simulator, value_iteration
from timely_env.slotted.finite_form import JointStates
from timely_env.slotted.policies import FromTables, InTurn, Scheduler
from timely_env.slotted.relaxation import Relaxed, relax
from timely_env.slotted.round_robin import RoundRobin
from timely_env.slotted.settings import check_settings, plain_settings
from timely_env.slotted.simulator import Sends, States
from timely_env.slotted.sources import make_chains
from timely_env.tasks.custom.model import Outcome, TaskModel
from timely_env.utils.solution_cache import file_name, stored

SOLVED = Path(__file__).with_name("solved")
#: The names of the stored solutions, which must change with a solver's results.
EXACT, BOUND, BEST_KNOWN = "slotted-1", "slotted-bound-1", "slotted-best-1"
#: Past this share of its time at a cap, the optimum is shaped by the cap.
MOST_CAPPED = 1e-3
#: The optimum has settled once its miss is under this share both of the budget and, at its price, of the gain.
SETTLED = 0.007
SETTLING_COPIES, MOST_BURN_IN = 1024, 2**13


class Slotted(TaskModel):
    """In each slot, at most `channels` sources send. A slot's error is the sum of the sources' costs as it starts."""

    burn_in: int

    def __init__(
        self, sources: Any, channels: int = 1, max_rate: float | None = None, actions: str = "subsets"
    ) -> None:
        self.chains = make_chains(sources)
        self.channels, self.max_rate = check_settings(len(sources), channels, max_rate, actions)
        self.tables, self._by_priority = simulator.Sources(self.chains), actions == "priorities"
        self.work = self.uniforms = len(sources)
        self.owners = self.tables.owners if self._by_priority else None
        self.observation_space = Box(*self.tables.bounds)
        self.action_space = Box(-1.0, 1.0, (len(sources),)) if self._by_priority else Discrete(len(self.subsets))
        self.round_robin = RoundRobin(len(sources), min(self.channels, self.max_rate or self.channels))
        # A run fades in and out over half of this. Whole periods of the floor's pace measure its rate without bias.
        period = self.round_robin.pace.limit_denominator(1024).denominator
        self.burn_in = 2 * period * math.ceil(128 / period)
        self.floor_mse, self.starts = self.round_robin.steady_state(self.chains)
        self._key = json.dumps([sources, self.channels, self.max_rate], sort_keys=True)
        capped = self._solve() if value_iteration.is_solvable(self.chains, self.channels) else self._bound()
        if (SOLVED / file_name(BOUND, self._key)).exists():  # a shipped id's cap and burn-in are part of its definition
            return
        if self.price and self.optimal_error is None:
            self.burn_in = self._slots_to_settle()
        if capped.max() > MOST_CAPPED:
            warnings.warn(
                f"the cap on the age shapes this result: the optimum keeps source {capped.argmax()} there for "
                f"{capped.max():.2%} of the time, and its penalty is still growing. Raise its max_age, or list more "
                "ages.",
                stacklevel=2,
            )

    @classmethod
    def plain_keywords(cls, keywords: Mapping[str, Any]) -> dict[str, Any]:
        return plain_settings(keywords)

    def _solve(self) -> Array:
        def solve() -> dict[str, Any]:
            guess = self.relaxed.price if self.max_rate else 0.0
            return value_iteration.solve(self.chains, self.channels, self.max_rate, self.starts, guess)

        found = stored(EXACT, self._key, solve, ("numbers", "values", "policies", "capped"), SOLVED)
        self.optimal_mse, self.price, lower = found["numbers"].tolist()
        self.lower_bound, self._values = min(lower, self.optimal_mse), found["values"]
        if abs(self.optimal_mse - lower) > 2 * value_iteration.WIDEST * abs(self.optimal_mse):
            raise ArithmeticError(
                f"the solver's policy has {self.optimal_mse:g}, and its bound is {lower:g}. Please report this."
            )
        if self.floor_mse is not None and self.lower_bound <= self.floor_mse < self.optimal_mse:
            self.optimal_mse = self.floor_mse  # the floor lies inside the bracket, so it is optimal too
        self._best: Scheduler = FromTables(self, found["policies"])
        return found["capped"]

    def _slots_to_settle(self) -> int:
        """`burn_in`, doubled until the optimum's debt to the budget grows no more over as many slots again."""
        rng, burn_in, slot, debts = np.random.default_rng([2**40, 2]), self.burn_in, 0, np.zeros(SETTLING_COPIES)
        states, gain = self.initial(SETTLING_COPIES, rng), (self.floor_mse or 0.0) - (self.optimal_mse or 0.0)
        allowed = SETTLED * min(self.max_rate or 0.0, gain / self.price if gain > 0 else math.inf)
        while burn_in < MOST_BURN_IN:
            while slot < 2 * burn_in:
                if slot == burn_in:
                    before = debts
                sends, debts = self._best.decide(states, debts)  # type: ignore[assignment]
                self.transition(states, self.actions_for(sends), rng)
                slot += 1
            excess = (debts - before) / burn_in
            if abs(excess.mean()) + standard_error(excess) < allowed:
                break
            burn_in *= 2
        return burn_in

    def rescales(self, keywords: Mapping[str, Any]) -> bool:
        """Whether the system of these keywords shows an age or a charge on another scale."""
        return "sources" in keywords and not self.tables.shows_as(simulator.Sources(make_chains(keywords["sources"])))

    def _bound(self) -> Array:
        self.lower_bound, self.price = self.relaxed.bound, self.relaxed.price
        found = stored(BEST_KNOWN, self._key, lambda: baselines.best_of(self), ("name", "numbers"), SOLVED)
        self.optimal_mse, self.optimal_error = found["numbers"].tolist()
        self._best = (self.baselines() | {"floor": self.floor})[str(found["name"])]
        return self.relaxed.capped

    @cached_property
    def relaxed(self) -> Relaxed:
        """The solution of Whittle's relaxation."""

        def solve() -> dict[str, Any]:
            return relax(self.chains, self.channels, self.max_rate, self.floor_mse or 0.0)._asdict()

        bound, price, *tables = stored(BOUND, self._key, solve, Relaxed._fields, SOLVED).values()
        return Relaxed(float(bound), float(price), *tables)

    @cached_property
    def subsets(self) -> Sends:
        """Who sends under each discrete action."""
        return simulator.subsets(len(self.chains), self.channels)

    @cached_property
    def _numbering(self) -> tuple[NDArray[np.int64], ...]:
        """Random weights whose sum over the senders tells every set apart, the sums in order, and their actions."""
        weights = np.random.default_rng(0).integers(2**50, size=len(self.chains))
        order = np.argsort(self.subsets @ weights)
        return weights, (self.subsets @ weights)[order], order

    def actions_for(self, sends: Sends) -> NDArray[Any]:
        """The actions under which just these sources send."""
        if self._by_priority:
            return np.where(sends, np.float32(1), np.float32(-1))
        return self._subset_numbers(sends)

    def _subset_numbers(self, sends: Sends) -> NDArray[Any]:
        weights, sums, actions = self._numbering
        return actions[np.searchsorted(sums, sends @ weights)]

    def _senders(self, actions: Any) -> tuple[Sends, Array]:
        """A table of who sends, and each action's row in it."""
        if self._by_priority:
            return compiled(simulator.by_priority)(np.array(actions, np.float64), self.channels)
        return self.subsets, np.asarray(actions, np.float64)

    def joint(self, states: States) -> NDArray[np.intp]:
        """The number of each row's joint state."""
        return np.ravel_multi_index(tuple((states - self.tables.firsts).T), self.tables.sizes)

    def initial(self, copies: int, rng: np.random.Generator) -> Any:
        """From the floor's steady state."""
        draws = zip(self.starts, rng.random((len(self.chains), copies)), strict=True)
        states = np.column_stack(
            [np.searchsorted(start.cumsum() / start.sum(), own).clip(max=start.size - 1) for start, own in draws]
        )
        return (states + self.tables.firsts).astype(np.int32)

    def transition(self, state: States, actions: Any, rng: np.random.Generator) -> Outcome:
        seen, outcome = np.empty((len(state), self.tables.owners.size), np.float32), np.empty((3, len(state)))
        self.compiled_step(state, actions, rng.random(state.shape), seen, outcome)
        return Outcome(state, outcome[1], outcome[0], outcome[2])

    def compiled_step(self, state: States, actions: Any, uniforms: Array, observations: Any, outcome: Array) -> bool:
        own = self.tables
        return compiled(simulator.step)(
            own.targets, own.thresholds, own.prices, own.owners, own.offsets, own.shown, *self._senders(actions),
            state, uniforms, observations, outcome,
        )  # fmt: skip

    def observation(self, state: States) -> NDArray[np.float32]:
        return self.tables.observe(state)

    @property
    def floor(self) -> Scheduler:  # type: ignore[override]
        """Round robin, evenly paced within the channels and the budget. It scores 0."""
        return InTurn(self)

    @property
    def optimal(self) -> Scheduler:
        """The exact optimum, or on a large system the best of the other baselines. It scores 1."""
        return self._best

    def state_of(self, observations: Any) -> States:
        """The inverse of `observation`."""
        return self.tables.read(observations)

    @property
    def finite_form(self) -> JointStates | None:
        """For exact values, where the actions are discrete and the joint states are few enough."""
        return JointStates(self) if self.optimal_error is None and not self._by_priority else None

    def baselines(self) -> dict[str, Scheduler]:
        return baselines.index_policies(self)

    def value(self, observations: Any) -> Array:
        """The optimal policy's relative value."""
        return self._values[self.joint(self.tables.read(observations))]

    def regret(self, observations: Any, actions: Any) -> Array:
        """Q - V."""
        subsets = self._subset_numbers(self._senders(actions)[0]) if self._by_priority else np.asarray(actions, np.intp)
        return self._regrets[subsets, self.joint(self.tables.read(observations))].astype(np.float64)

    @cached_property
    def _regrets(self) -> NDArray[np.float32]:
        """Of each set of senders, in each joint state."""
        values, table = self._values.astype(np.float64), np.empty((len(self.subsets), self._values.size), np.float32)
        iteration = value_iteration.Iteration(self.chains, self.channels, self.starts)
        for subset, after in iteration.backups(values, self.price):
            table[subset] = after - values  # which is small, and so loses little to rounding
        table -= table.min(axis=0)
        return table

    def sent_by(self, actions: Any) -> NDArray[np.bool_]:
        """Who had a turn under the first copy's action, or nobody if there has been none."""
        if actions is None:
            return np.zeros(len(self.chains), bool)
        table, rows = self._senders(actions)
        return table[int(rows[0])]

    def text(self, state: States, actions: Any) -> str:
        """A line for each source."""
        from timely_env.slotted import frames

        return frames.text(self.chains, state[0] - self.tables.firsts, self.sent_by(actions))

    def draw(self, state: States, actions: Any, figure: Any) -> None:
        """The ages, the links, the batteries and who sent."""
        from timely_env.slotted import frames

        frames.draw(self.chains, state[0] - self.tables.firsts, self.sent_by(actions), figure)
