"""Carries out one run of a benchmark on a worker: it trains the agent, scores it, and returns the run's record."""

import contextlib
import dataclasses
import pickle
import platform
import time
import traceback
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import numpy as np

from timely_env.agents import Policy, train
from timely_env.agents.settings import settings_for
from timely_env.baselines import Score, baseline, score
from timely_env.baselines.scoring.adapters.adapt import adapt
from timely_env.baselines.scoring.evaluation import score_runner
from timely_env.experiments.benchmark.custom_agents import Trained, train_own
from timely_env.experiments.benchmark.decision_maps import probe
from timely_env.experiments.benchmark.online.runs import online_record
from timely_env.experiments.benchmark.protocol import Run, is_own
from timely_env.numerics.decay import Array
from timely_env.online.catalog import ONLINE_TASKS
from timely_env.tasks.problem import Problem
from timely_env.tasks.registry import make_problem

LIBRARIES = ("timely-env", "gymnasium", "stable-baselines3", "torch", "numpy", "scipy", "numba")


class Result(NamedTuple):
    """A run's record and its policy's file, or else the traceback of its failure."""

    record: dict[str, Any] | None = None
    policy: bytes | None = None
    failure: str | None = None


def execute(run: Run, progress: Callable[[float], None] | None = None, function: Any = None) -> Result:
    """Train, if the run has an agent, and score. `progress` hears the share of the steps taken.

    `function` is the agent, where its name is not that of a module. It may come pickled, from this benchmark's parent.
    """
    try:
        function = pickle.loads(function) if isinstance(function, bytes) else function
        if run.task in ONLINE_TASKS:
            return Result(online_record(run, progress, function) | {"versions": _versions()})
        return _execute(run, progress, function)
    except (Exception, SystemExit):
        return Result(failure=traceback.format_exc())


def _execute(run: Run, progress: Callable[[float], None] | None, function: Any) -> Result:
    problem, scoring, started = make_problem(run.task, run.keywords), run.scoring, time.perf_counter()
    curve: list[dict[str, Any]] = []

    spent = -_clocks()  # on training alone

    def watch(steps: int, policy: Any) -> None:
        spent[:] += _clocks()
        point = score(policy, run.task, scoring["curve_seed"], steps=scoring["curve_steps"], **run.keywords)
        spent[:] -= _clocks()
        curve.append(_point(int(steps), point))
        if progress and run.steps:
            progress(steps / run.steps)

    policy, steps, used = _policy(run, problem, watch, function)
    spent += _clocks()
    counted = {}
    if is_own(run.policy):
        counted = {"steps_seen": steps is not None, "over_steps": (steps or 0) > (run.steps or 0), "used": list(used)}
        steps = run.steps if steps is None else steps
    runner = adapt(policy, run.task, run.keywords)
    result = score_runner(runner, scoring["scoring_seed"], scoring["scoring_steps"])
    if steps is not None:
        curve = [point for point in curve if point["steps"] < steps]
        curve.append(_point(steps, result))
    best = dataclasses.asdict(problem.references.optimum)
    record = {
        "run": dataclasses.asdict(run),
        "steps": steps,
        **counted,
        "result": dataclasses.asdict(result),
        "task": best | {"dynamics": problem.traits[0], "max_rate": problem.max_rate, "gap": problem.references.gain},
        "curve": curve,
        "probe": probe(runner),
        "regions": problem.regret_by_region(runner.drive, runner.widths, scoring["curve_seed"])
        if run.seed == 0
        else None,
        "seconds": round(time.perf_counter() - started, 1),
        "training": {"wall_seconds": round(spent[0], 1), "cpu_seconds": round(spent[1], 1)},
        "versions": _versions(),
    }
    return Result(record, policy.to_bytes() if isinstance(policy, Policy) else None)


def _point(steps: int, result: Score) -> dict[str, Any]:
    """One point of a learning curve."""
    return {
        "steps": steps,
        "score": result.score,
        "regret": result.regret,
        "constrained_score": result.constrained_score,
    }


def _clocks() -> Array:
    return np.array([time.perf_counter(), time.process_time()])


def _versions() -> dict[str, str]:
    """Those that are installed: a user's own agent needs neither SB3 nor torch."""
    found = {"python": platform.python_version()}
    for name in LIBRARIES:
        with contextlib.suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def _policy(run: Run, problem: Problem, watch: Callable[[int, Any], None], function: Any) -> Trained:
    """The run's policy, and the steps that it took to learn."""
    if run.seed is None:
        return Trained(baseline(run.policy, run.task, **run.keywords), None)
    if run.settings is None:
        return train_own(run, watch, function)
    meet = "budget_share" in run.settings
    if settings_for(run.policy, run.task, problem, meet) | {"steps": run.steps} != run.settings:
        raise RuntimeError("this worker's Timely has other settings. Install one version everywhere.")
    policy = train(run.task, run.policy, steps=run.steps, seed=run.seed, watch=watch, meet_budget=meet, **run.keywords)
    return Trained(policy, policy.about["steps"])
