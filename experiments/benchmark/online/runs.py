"""Carries out one run of an online benchmark: a learner lives through the lifetimes of one seed."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

from timely_env.agents.settings import online_settings
from timely_env.baselines.online.evaluation import INFORMED, LEARNERS, play_lifetimes
from timely_env.baselines.online.result import checkpoints, estimate
from timely_env.experiments.benchmark.protocol import Run
from timely_env.utils.imports import import_object


def online_record(run: Run, progress: Callable[[float], None] | None, function: Any) -> dict[str, Any]:
    """The run's record. It keeps each lifetime's totals, so that the report can pool the seeds."""
    assert run.seed is not None and run.steps is not None
    if run.policy in LEARNERS and online_settings(run.policy) != run.settings:
        raise RuntimeError("this worker's Timely has other settings. Install one version everywhere.")
    learner = function or (run.policy if run.policy in LEARNERS | INFORMED else import_object(run.policy))
    seed, started = run.scoring["scoring_seed"] + run.seed, time.process_time()
    regrets, gaps = play_lifetimes(learner, run.task, seed, run.scoring["lifetimes"], run.steps, run.keywords, progress)
    result = dataclasses.asdict(estimate(checkpoints(run.steps), regrets, gaps))
    return {
        "run": dataclasses.asdict(run),
        "steps": run.steps,
        "result": {key: result[key] for key in ("score", "interval", "scores", "regret", "lifetimes")},
        "totals": {"steps": checkpoints(run.steps), "regrets": regrets.tolist(), "gaps": gaps.tolist()},
        "training": {"cpu_seconds": round(time.process_time() - started, 1)},
    }
