"""Runs on local processes.

`concurrent.futures` does not serve here: one crashed worker breaks its whole pool, and it has no way to stop
a running job.
"""

import functools
import multiprocessing
import os
import signal
import sys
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
    """Each run's result in turn, in this process. `functions` has the agents that the user has named."""
    for run in runs:
        yield run, execute(run, functools.partial(progress, run), functions.get(run.policy))


def run_locally(work: list[Work], jobs: int, progress: Callable[[Run, float], None]) -> Results:
    """Each run's result as it finishes. No worker outlives this generator or its process."""
    waiting = list(reversed(work))
    workers: list[Worker] = []
    busy: dict[Any, tuple[Worker, Run]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                worker = next((one for one in workers if one.pipe not in busy and one.is_alive), None)
                if worker is None:
                    workers.append(worker := Worker())
                busy[worker.pipe] = worker, waiting[-1].run
                worker.pipe.send(waiting.pop())
            for pipe in wait(list(busy)):
                worker, run = busy[pipe]
                if isinstance(message := worker.receive(), Result):
                    del busy[pipe]
                    yield run, message
                else:
                    progress(run, message)
    finally:
        for worker in workers:
            worker.stop()


class Worker:
    """A process that carries out each `Work` that is sent down its `pipe`. It imports from `modules` first."""

    def __init__(self, modules: str | None = None) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, modules), daemon=True)
        with _as_workers_start():
            self._process.start()
        far_end.close()

    @property
    def is_alive(self) -> bool:
        """Whether it can take a run."""
        return self._process.is_alive()

    def receive(self) -> Result | float:
        """Wait for the share of the run that is done, or for its result. A crash is that run's failure."""
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            code = self._process.exitcode
            return Result(failure=f"the worker died with exit code {code}. It may have run out of memory.")

    def stop(self) -> None:
        """End the process, whatever it is doing."""
        self._process.kill()
        self._process.join()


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


def _serve(pipe: Connection, modules: str | None) -> None:
    multiprocessing.current_process().daemon = False  # a daemon may not start processes, as SubprocVecEnv does
    if modules:
        sys.path.insert(0, modules)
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
