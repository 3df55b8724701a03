"""`policy_value`: the true discounted V and Q of any policy. They are exact on a finite task, or else simulated."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike, NDArray

from timely_env.baselines.scoring.adapters.runners import BatchRunner, Runner
from timely_env.monte_carlo.rollout import RolloutSize, RunRecorder
from timely_env.monte_carlo.steps import COST, ERROR, REWARD, SAMPLES, Observations
from timely_env.numerics.decay import Array
from timely_env.offline.dataset import adapt_with
from timely_env.offline.playing import play
from timely_env.offline.probabilities import discrete_chances, why_no_probabilities
from timely_env.tasks.batches import checked_observations
from timely_env.tasks.problem import FiniteForm, Problem
from timely_env.utils import checks, usage

AMOUNTS = {"reward": REWARD, "error": ERROR, "cost": COST, "samples": SAMPLES}
#: A run ends where the discount has fallen to this. The steps beyond count as its last ones did in the mean.
LAST_WEIGHT = 1e-3
#: Steps times sources: by default, and at most.
WORK, MOST_WORK = 2**24, 10**10
FEWEST_RUNS, MOST_RUNS, MOST_COPIES = 64, 4096, 2**14
STREAM = 0x7A1E


@dataclass(frozen=True, eq=False)
class PolicyValue:
    """What `policy_value` returns.

    Attributes:
        values: The expected discounted sum from each observation.
        standard_errors: Those of the values. All 0 where they are exact.
        exact: Whether they come from solving the Bellman equation, and not from a simulation.
    """

    values: Array
    standard_errors: Array
    exact: bool


def policy_value(
    policy: Any,
    task: str,
    observations: ArrayLike,
    gamma: float = 0.99,
    of: str = "reward",
    *,
    actions: ArrayLike | None = None,
    runs: int | None = None,
    seed: int = 0,
    **keywords: Any,
) -> PolicyValue:
    """A policy's true value V in some states, or with `actions` its Q.

    The discount is for each step, however long, and the sum runs on past any truncation, as a critic's target does. A
    policy with memory starts each state with none.

    Args:
        policy: Anything that `score` takes. One that samples is valued as it samples.
        task: A task id.
        observations: One of the task's own observations, or a batch of them.
        gamma: The discount, from 0 to below 1.
        of: What to sum: `reward`, `error`, `cost` or `samples`.
        actions: The first action in each state, for Q.
        runs: Simulate so many runs from each state, even on a finite task. By default, 64 to 4,096, as time allows.
        seed: Picks the simulation's draws.
        **keywords: Those of `gym.make`, and `wrapper`, `normalize` and `deterministic` as for `score`.

    Returns:
        The values, with their standard errors.

    Raises:
        ValueError: If an observation is not a sufficient state, or the simulation would take over 1e10 steps.

    Examples:
        >>> from timely_env.baselines import baseline
        >>> from timely_env.offline import policy_value
        >>> policy = baseline("oldest-first", "SlottedAge")
        >>> found = policy_value(policy, "SlottedAge", [0.025, 0.05, 0.075], 0.9, "error")
        >>> found.values.round(2).item(), found.exact
        (217.24, True)
    """
    gamma, row = check_discount(gamma), AMOUNTS[checks.one_of("amount", of, AMOUNTS)]
    runs, seed = runs if runs is None else checks.whole("runs", runs, 2), checks.whole("seed", seed, 0)
    runner = adapt_with(policy, task, keywords)
    problem, space = runner.problem, runner.problem.observation_space()
    if missing := problem.hidden_from(of):
        raise ValueError(f"here an observation is not a sufficient state, {missing}")
    batch, is_one = checked_observations(observations, space), np.shape(observations) == space.shape
    if not len(batch):
        raise ValueError("observations is empty. Pass at least one.")
    first, trial = None, problem.simulator_from(batch, np.random.default_rng(0))  # which refuses one of no state
    if actions is not None:
        first = problem.actions.as_one(actions) if is_one else problem.actions.as_batch(actions, len(batch))
        trial.step(first.copy())  # which refuses an invalid one
    usage.note("oracle")
    finite = problem.finite_form() if runs is None else None
    if finite and (chances := _chances(policy, runner, finite, seed)) is not None:
        found = _solved(problem, finite, chances, gamma, of, batch, first), np.zeros(len(batch))
    else:
        found = simulated(runner, batch, gamma, row, first, runs, np.random.default_rng([seed, STREAM]))
    values, errors = (part[0] if is_one else part for part in found)
    return PolicyValue(values, errors, bool(finite) and chances is not None)


def check_discount(gamma: Any) -> float:
    """`gamma`, if it is a discount."""
    if not 0 <= (discount := checks.number("gamma", gamma)) < 1:
        raise ValueError(f"gamma must be from 0 to below 1, got {discount:g}. For the long-run MSE, use score.")
    return discount


class _FirstActions(RunRecorder):
    """Stands in for a simulator, and keeps what the policy does in its first step."""

    def step(self, actions: Any) -> tuple[Observations, Array]:
        self.actions = actions
        return super().step(actions)


def _chances(policy: Any, runner: Runner, finite: FiniteForm, seed: int) -> Array | None:
    """The probability of each action in each state, if the policy has no memory and that can be known."""
    problem, played, space = runner.problem, runner.played, runner.problem.action_space()
    assert isinstance(space, Discrete)
    if played.has_memory or not isinstance(runner, BatchRunner):
        return None
    if played.sampling and why_no_probabilities(policy, runner):
        return None
    rng, every, parts = np.random.default_rng(seed), range(int(space.start), int(space.start) + int(space.n)), []
    for states in np.array_split(finite.observations(), math.ceil(finite.states / MOST_COPIES)):
        simulator = problem.simulator_from(states, rng)
        run = _FirstActions(simulator, states, simulator.start_outputs(), RolloutSize(len(states), 0, 1))
        runner.drive([run], int(rng.integers(2**31)))
        taken = run.actions.ravel()
        parts.append(
            discrete_chances(policy, runner, states, taken) if played.sampling else np.equal.outer(every, taken)
        )
    return np.hstack(parts)


def _solved(
    problem: Problem, finite: FiniteForm, chances: Array, gamma: float, of: str, batch: Observations, first: Any
) -> Array:
    """Iterative policy evaluation. MacQueen's bounds end it once the states have mixed, however near 1 `gamma` is."""
    (level, price, scale), budget = problem.reward, problem.max_rate

    def amounts(action: int) -> Array:
        error, duration, samples = finite.outcome(action)
        cost = samples - budget * duration if budget else 0 * samples
        return {"reward": (level * duration - error - price * samples) / scale, "error": error, "cost": cost}.get(
            of, samples
        )

    own = sum(chance * amounts(action) for action, chance in enumerate(chances))
    values, size = np.zeros(finite.states), float(np.abs(own).mean())
    for _ in range(math.ceil(40 / (1 - gamma))):
        change = own + gamma * sum(chances[action] * after for action, after in finite.backups(values)) - values
        values += change
        if gamma * np.ptp(change) <= max(1e-9 * (1 - gamma) * size, 1e-14 * np.abs(values).max()):
            break
    values += gamma / (1 - gamma) * (change.min() + change.max()) / 2
    places = finite.places(batch)
    if first is None:
        return values[places]
    found, taken = np.empty(len(batch)), first.ravel() - int(problem.action_space().start)  # type: ignore[attr-defined]
    for action, after in finite.backups(values):
        found[taken == action] = (amounts(action) + gamma * after)[places[taken == action]]
    return found


class _Discounted(RunRecorder):
    """Sums one row of the outputs, and each of the simulator's innovations, with a weight for each step."""

    def __init__(self, simulator: Any, observations: Observations, weights: Array, row: int, first: Any) -> None:
        self._before = simulator.start_outputs()
        super().__init__(simulator, observations, self._before, RolloutSize(len(observations), weights.size, 0))
        self._weights, self._row, self._first = weights, row, first
        self.totals: Any = 0.0

    def step(self, actions: Any) -> tuple[Observations, Array]:
        weight = 0.0 if self.done else self._weights[self.taken]
        observations, out = super().step(actions if self.taken or self._first is None else self._first)
        self.totals += weight * np.vstack([out[self._row], self.simulator.innovations(self._before, out, observations)])
        self._before = out
        return observations, out


def step_weights(gamma: float) -> Array:
    """The discounts of a run's steps. Its last quarter also stands for all the steps after it."""
    length = math.ceil(math.log(LAST_WEIGHT) / math.log(gamma)) + 8 if gamma else 1
    weights: Array = gamma ** np.arange(length, dtype=np.float64)
    weights[-(length // 4 or 1) :] += gamma**length / (1 - gamma) / (length // 4 or 1)
    return weights


def simulated(
    runner: Runner,
    batch: Observations | int,
    gamma: float,
    row: int,
    first: NDArray[Any] | None,
    runs: int | None,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The mean discounted sum from each of a batch of observations, or from so many resets, and its standard error."""
    problem, count = runner.problem, batch if isinstance(batch, int) else len(batch)
    work = count * (math.log(LAST_WEIGHT) / math.log(gamma or LAST_WEIGHT) + 8) * max(problem.profile.sources / 8, 1)
    runs = runs or int(
        np.clip(
            WORK / max(work, 1) / (1 + 31 * bool(runner.widths or runner.played.one_at_a_time)), FEWEST_RUNS, MOST_RUNS
        )
    )
    if work * runs > MOST_WORK:
        raise ValueError(
            f"these values would take {work * runs:.1g} steps, and the limit is {MOST_WORK:.0g}. Pass fewer "
            "observations or runs, or a smaller gamma."
        )
    weights, parts = step_weights(gamma), []
    for states in np.array_split(
        np.repeat(np.arange(count), runs), max(math.ceil(count * runs / (256 if runner.widths else MOST_COPIES)), 1)
    ):

        def start(rows: NDArray[np.intp], states: NDArray[np.intp] = states) -> _Discounted:
            if isinstance(batch, int):
                seen = (simulator := problem.simulator(rows.size)).reset(rng)[0]
            else:
                simulator = problem.simulator_from(seen := batch[states[rows]], rng)
            return _Discounted(simulator, seen, weights, row, None if first is None else first[states[rows]])

        parts.append(np.hstack([run.totals for run in play(runner, states.size, start, rng)])[:, : states.size])
    sums, *controls = np.hstack(parts).reshape(-1, count, runs)
    if controls and count * (runs - 1) >= 16 * len(controls):
        # Each control has the mean 0, so any multiple of it may be taken off. One regression serves all the states.
        columns = np.column_stack([(one - one.mean(axis=1, keepdims=True)).ravel() for one in controls])
        sums = sums - np.tensordot(np.linalg.lstsq(columns, sums.ravel(), rcond=1e-9)[0], controls, 1)
    return sums.mean(axis=1), sums.std(axis=1, ddof=1) / math.sqrt(runs)
