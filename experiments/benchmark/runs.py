"""Carrying out one run, wherever the worker is. It touches no disk."""

import contextlib
import dataclasses
import platform
import time
import traceback
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import numpy as np

from timely_env.agents import Policy, train
from timely_env.agents.settings import settings_for
from timely_env.baselines import baseline, score
from timely_env.baselines.casting import cast
from timely_env.baselines.scoring import score_unit
from timely_env.experiments.benchmark.own_agents import train_own
from timely_env.experiments.benchmark.probes import probe
from timely_env.experiments.benchmark.protocol import Run, is_own
from timely_env.numerics.decay import Array
from timely_env.problem import Problem, pose

LIBRARIES = ("timely-env", "gymnasium", "stable-baselines3", "torch", "numpy", "scipy", "numba")


class Result(NamedTuple):
    """A run's record and its policy's file, or else the traceback of its failure."""

    record: dict[str, Any] | None = None
    policy: bytes | None = None
    failure: str | None = None


def execute(run: Run, progress: Callable[[float], None] | None = None) -> Result:
    """Train, if the run has an agent, and score. `progress` hears the share of the steps taken."""
    try:
        return _execute(run, progress)
    except (Exception, SystemExit):
        return Result(failure=traceback.format_exc())


def _execute(run: Run, progress: Callable[[float], None] | None) -> Result:
    problem, scoring, started = pose(run.task, run.keywords), run.scoring, time.perf_counter()
    curve: list[dict[str, Any]] = []

    spent = -_clocks()  # on training alone

    def watch(steps: int, policy: Any) -> None:
        spent[:] += _clocks()
        point = score(policy, run.task, scoring["curve_seed"], steps=scoring["curve_steps"], **run.keywords)
        spent[:] -= _clocks()
        curve.append({"steps": int(steps), "score": point.score, "regret": point.regret})
        if progress and run.steps:
            progress(steps / run.steps)

    policy, steps = _policy(run, problem, watch)
    spent += _clocks()
    counted = {}
    if is_own(run.policy):
        counted = {"steps_seen": steps is not None, "over_steps": (steps or 0) > (run.steps or 0)}
        steps = run.steps if steps is None else steps
    result = score(policy, run.task, scoring["scoring_seed"], steps=scoring["scoring_steps"], **run.keywords)
    if steps is not None:
        curve = [point for point in curve if point["steps"] < steps]
        curve.append({"steps": steps, "score": result.score, "regret": result.regret})
    best = dataclasses.asdict(problem.optimum)
    record = {
        "run": dataclasses.asdict(run),
        "steps": steps,
        **counted,
        "result": dataclasses.asdict(result),
        "task": best
        | {"dynamics": problem.dynamics.name, "max_rate": problem.system.max_rate, "gap": score_unit(problem)},
        "curve": curve,
        "probe": probe(cast(policy, run.task, run.keywords)),
        "seconds": round(time.perf_counter() - started, 1),
        "training": {"wall_seconds": round(spent[0], 1), "cpu_seconds": round(spent[1], 1)},
        "versions": _versions(),
    }
    return Result(record, policy.to_bytes() if isinstance(policy, Policy) else None)


def _clocks() -> Array:
    return np.array([time.perf_counter(), time.process_time()])


def _versions() -> dict[str, str]:
    """Those that are installed: a user's own agent needs neither SB3 nor torch."""
    found = {"python": platform.python_version()}
    for name in LIBRARIES:
        with contextlib.suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def _policy(run: Run, problem: Problem, watch: Callable[[int, Any], None]) -> tuple[Any, int | None]:
    """The run's policy, and the steps that it took to learn."""
    if run.seed is None:
        return baseline(run.policy, run.task, **run.keywords), None
    if run.settings is not None:
        if settings_for(run.policy, run.task, problem) | {"steps": run.steps} != run.settings:
            raise RuntimeError("this worker's Timely has other settings. Install one version everywhere.")
        policy = train(run.task, run.policy, steps=run.steps, seed=run.seed, watch=watch, **run.keywords)
        return policy, policy.about["steps"]
    return train_own(run, watch)
