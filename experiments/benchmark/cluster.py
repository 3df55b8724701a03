"""Runs on a Dask cluster. Results come back over the connection, so no disk need be shared."""

import sys
from collections.abc import Callable
from pathlib import Path

from timely_env.experiments.benchmark.protocol import Run
from timely_env.experiments.benchmark.runs import Result, execute
from timely_env.experiments.benchmark.workers import Results
from timely_env.experiments.naming import import_object

CONNECT_SECONDS = 10


def run_on_cluster(runs: list[Run], address: str, tell: Callable[[str], None]) -> Results:
    """Each run's result as it finishes. Dask gives a lost worker's run to another."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ValueError('--scheduler needs Dask. In the checkout, run: pip install ".[cluster]"') from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a scheduler at {address} ({error}). Start `dask scheduler` first.") from None
    with client:
        if not client.nthreads():
            tell(f"The scheduler has no workers yet. The runs wait for: dask worker {address} --nthreads 1")
        for script in _own_scripts(runs):
            client.upload_file(str(script))
        futures = {client.submit(execute, run, pure=False, priority=-place): run for place, run in enumerate(runs)}
        for future in as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # the run killed its workers, or they lack Timely, or the scheduler is gone
                result = Result(failure=f"{type(error).__name__}: {error}")
            yield futures[future], result


def _own_scripts(runs: list[Run]) -> set[Path]:
    """The files of agents that are scripts in the working folder. Packages must be installed on the workers."""
    scripts = set()
    for agent in {run.policy for run in runs if ":" in run.policy}:
        import_object(agent)
        file = getattr(sys.modules.get(agent.partition(":")[0].removesuffix(".py")), "__file__", None)
        if file and Path(file).parent == Path.cwd():
            scripts.add(Path(file))
    return scripts
