"""Tells the user that a slow solver is still at work, so that `gym.make` is never silent for long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

#: Seconds before the first line, and between the later ones.
QUIET, EVERY = 5.0, 15.0
_stages: dict[int, str] = {}


def stage(name: str) -> None:
    """Name what the solver in this thread is doing now."""
    if threading.get_ident() in _stages:
        _stages[threading.get_ident()] = name


@contextmanager
def reporting(job: str) -> Iterator[None]:
    """While the block runs, print a line to standard error now and then. A quick block prints nothing."""
    thread, done, started = threading.get_ident(), threading.Event(), time.monotonic()
    if thread in _stages:  # one solver may call another
        yield
        return

    def report() -> None:
        pause = QUIET
        while not done.wait(pause):
            doing, pause = _stages.get(thread), EVERY
            print(
                f"Timely: {job}, {time.monotonic() - started:.0f} s so far{f': {doing}' if doing else ''}.",
                file=sys.stderr,
            )

    _stages[thread] = ""
    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        del _stages[thread]
