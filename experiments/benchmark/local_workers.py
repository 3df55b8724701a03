"""Runs on local processes.

`concurrent.futures` does not serve here: one crashed worker breaks its whole pool, and it has no way to stop
a running job.
"""

import functools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from typing import Any

from timely_env.experiments.benchmark.protocol import Run
from timely_env.experiments.benchmark.records import Result
from timely_env.experiments.benchmark.runs import Work, execute

Results = Generator[tuple[Run, Result], None, None]
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_here(runs: list[Run], progress: Callable[[Run, float], None], functions: Mapping[str, Any]) -> Results:
    """Each run's result in turn, in this process. `functions` has the agents that have no module, by name."""
    for run in runs:
        yield run, execute(run, functools.partial(progress, run), functions.get(run.policy))


def run_locally(work: list[Work], jobs: int, progress: Callable[[Run, float], None]) -> Results:
    """Each run's result as it finishes. No worker outlives this generator or its process."""
    waiting = list(reversed(work))
    processes: dict[Any, Any] = {}
    busy: dict[Any, Run] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                pipe = next((pipe for pipe in processes if pipe not in busy), None) or _start(processes)
                busy[pipe] = waiting[-1].run
                pipe.send(waiting.pop())
            for pipe in wait(list(busy)):
                message = _receive(pipe, processes)
                if isinstance(message, Result):
                    yield busy.pop(pipe), message
                else:
                    progress(busy[pipe], message)
    finally:
        for process in processes.values():
            process.kill()
        for process in processes.values():
            process.join()


def _start(processes: dict[Any, Any]) -> Any:
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    process = context.Process(target=_serve, args=(far_end,))
    with _as_workers_start():
        process.start()
        processes[pipe] = process
    far_end.close()
    return pipe


def _receive(pipe: Any, processes: dict[Any, Any]) -> Result | float:
    try:
        return pipe.recv()
    except (EOFError, OSError):
        process = processes.pop(pipe)
        process.join()
        return Result(failure=f"the worker died with exit code {process.exitcode}. It may have run out of memory.")


@contextmanager
def _as_workers_start() -> Iterator[None]:
    """What a worker must inherit: one thread a library, and deafness to the Ctrl-C that this process handles."""
    unset = [name for name in _THREAD_COUNTS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    in_main = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if in_main else None
    try:
        yield
    finally:
        if in_main:
            signal.signal(signal.SIGINT, handler)
        for name in unset:
            del os.environ[name]


def _serve(pipe: Connection) -> None:
    os.dup2(2, 1)  # what an agent prints must stay out of the command's own output
    threading.Thread(target=_die_with_parent, daemon=True).start()
    try:
        while True:
            run, function, registration = pipe.recv()
            pipe.send(execute(run, pipe.send, function, registration))
    except (EOFError, OSError):
        return


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
