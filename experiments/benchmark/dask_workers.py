"""Runs on a Dask cluster. Results come back over the connection, so no disk need be shared."""

import contextlib
import hashlib
import importlib
import logging
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from timely_env.experiments.benchmark.local_workers import Results
from timely_env.experiments.benchmark.protocol import is_own
from timely_env.experiments.benchmark.records import Result
from timely_env.experiments.benchmark.runs import Work, execute
from timely_env.utils.files import write_whole

CONNECT_SECONDS, POLL_SECONDS = 10, 0.1
#: A worker's threads share their imports and their count of steps.
_ONE_AT_A_TIME = threading.Lock()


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
    waiting = {
        client.submit(_execute, one, files * is_own(one.run.policy), pure=False, priority=-place): one.run
        for place, one in enumerate(work)
    }
    while waiting:
        if client.status != "running":
            raise ConnectionError
        for future in [future for future in waiting if future.done()]:
            if future.status == "error":  # the run killed its workers, or they lack Timely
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


def _execute(work: Work, files: list[tuple[str, bytes]]) -> Result:
    """On a worker. A user's agent runs from these very files, and never from an earlier benchmark's."""
    from distributed import get_worker

    home = Path(get_worker().local_directory) / "timely-agents"
    folder, process = home / hashlib.sha256(repr(files).encode()).hexdigest()[:16], multiprocessing.current_process()
    with _ONE_AT_A_TIME:
        if files and sys.path[0] != str(folder):
            for name, content in files:
                write_whole(folder / name, content)
            packages = {Path(name).parts[0].removesuffix(".py") for name, _ in files if name.endswith(".py")}
            for name, module in list(sys.modules.items()):
                was_sent = str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(home))
                if was_sent or name.partition(".")[0] in packages:
                    del sys.modules[name]
            sys.path[:] = [str(folder), *(path for path in sys.path if not path.startswith(str(home)))]
            importlib.invalidate_caches()
        daemon, process.daemon = process.daemon, False  # a daemon may not start processes, as SubprocVecEnv does
        try:
            return execute(work.run, None, work.function, work.registration)
        finally:
            process.daemon = daemon
