"""Carries out one run of a benchmark on a worker, and returns its record or its failure."""

import contextlib
import pickle
import platform
import traceback
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

from timely_env.experiments.benchmark import own_tasks
from timely_env.experiments.benchmark.catalog import KINDS
from timely_env.experiments.benchmark.protocol import Progress, Run, is_own
from timely_env.experiments.benchmark.records import Result
from timely_env.utils.imports import import_object

LIBRARIES = ("timely-env", "gymnasium", "stable-baselines3", "torch", "numpy", "scipy", "numba")


class Work(NamedTuple):
    """A run with what another process would lack: the agent, pickled or as `module:function`, and a user's task."""

    run: Run
    function: bytes | str | None = None
    registration: bytes | None = None


def execute(run: Run, progress: Progress = None, function: Any = None, registration: bytes | None = None) -> Result:
    """Carry out a run as its protocol does. `function` is as in `Work`, or is the agent itself."""
    try:
        with own_tasks.registered(registration):
            if function is None and run.seed is not None and is_own(run.policy):
                function = run.policy
            if isinstance(function, bytes | str):
                function = pickle.loads(function) if isinstance(function, bytes) else import_object(function)
            result = KINDS[run.kind].execute(run, progress, function)
    except (Exception, SystemExit):
        return Result(failure=traceback.format_exc())
    assert result.record is not None
    result.record["versions"] = _versions()
    return result


def _versions() -> dict[str, str]:
    """Those that are installed: a user's own agent needs neither SB3 nor torch."""
    found = {"python": platform.python_version()}
    for name in LIBRARIES:
        with contextlib.suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
