"""Runs on a Dask cluster. Results come back over the connection, so no disk need be shared.

A Dask worker hands each run to a child process. Were a run to crash the worker itself, Dask would blame all the runs
that the worker held, and would try the same run on other workers until they had died too.
"""

import contextlib
import logging
import multiprocessing
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from timely_env.experiments.benchmark.local_workers import Results, Worker
from timely_env.experiments.benchmark.records import Result
from timely_env.experiments.benchmark.runs import Work
from timely_env.utils.files import write_whole

CONNECT_SECONDS, POLL_SECONDS = 10, 0.1
#: Each thread of a Dask worker keeps its `child` process for as long as it serves the same `benchmark`.
_THREAD = threading.local()
_STARTING = threading.Lock()


def run_on_cluster(work: list[Work], address: str, tell: Callable[[str], None], files: dict[str, bytes]) -> Results:
    """Each run's result as it finishes. Dask gives a lost worker's run to another.

    `files` are the modules of the user's own agents.
    """
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('--scheduler needs Dask. In the checkout, run: pip install ".[cluster]"') from None
    with _quiet_logs():
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"cannot reach a scheduler at {address} ({error}). Start `dask scheduler` first."
            ) from None
        try:
            if not client.nthreads():
                tell(f"The scheduler has no workers yet. The runs wait for: dask worker {address} --nthreads 1")
            yield from _results(client, work, list(files.items()))
        except (OSError, CancelledError):
            raise ValueError(
                f"lost the scheduler at {address}. The finished runs are kept. Start it again and repeat the command, "
                "which resumes."
            ) from None
        finally:
            with contextlib.suppress(Exception):
                client.close(timeout=2)


def _results(client: Any, work: list[Work], files: list[tuple[str, bytes]]) -> Results:
    benchmark = uuid.uuid4().hex
    waiting = {
        client.submit(_execute, one, files, benchmark, pure=False, priority=-place): one.run
        for place, one in enumerate(work)
    }
    while waiting:
        if client.status != "running":
            raise ConnectionError
        for future in [future for future in waiting if future.done()]:
            if future.status == "error":  # its workers keep dying, or they lack Timely
                error = future.exception()
                yield waiting.pop(future), Result(failure=f"{type(error).__name__}: {error}")
                continue
            with contextlib.suppress(TimeoutError):  # its worker has just died, and another will do it again
                result = future.result(timeout=CONNECT_SECONDS)
                yield waiting.pop(future), result
        time.sleep(POLL_SECONDS)


@contextlib.contextmanager
def _quiet_logs() -> Iterator[None]:
    """Dask logs a traceback for each connection that breaks."""
    levels = {
        logger: logger.level
        for logger in map(logging.getLogger, ("distributed", "distributed.client", "tornado", "asyncio"))
    }
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _execute(work: Work, files: list[tuple[str, bytes]], benchmark: str) -> Result:
    """On a worker. A user's agent runs from these very files, and never from an earlier benchmark's."""
    child = getattr(_THREAD, "child", None)
    if child is None or not child.is_alive or _THREAD.benchmark != benchmark:
        if child is not None:
            child.stop()
        child = _THREAD.child = _start_child(files, benchmark)
        _THREAD.benchmark = benchmark
    child.pipe.send(work)
    while not isinstance(message := child.receive(), Result):
        pass
    return message


def _start_child(files: list[tuple[str, bytes]], benchmark: str) -> Worker:
    from distributed import get_worker

    folder, process = Path(get_worker().local_directory, "timely-agents", benchmark), multiprocessing.current_process()
    with _STARTING:
        for name, content in files:
            write_whole(folder / name, content)
        daemon, process.daemon = process.daemon, False  # a daemon may not start processes
        try:
            return Worker(str(folder))
        finally:
            process.daemon = daemon
