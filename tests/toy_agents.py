"""Users' training functions for the benchmark's tests, which copy this file into the working folder."""

import os
import time
from pathlib import Path

import numpy as np


def constant(task, steps, seed, **keywords):
    print("a line that must stay out of the JSON")
    for taken in (steps // 2, steps):
        yield taken, lambda seen, taken=taken: np.full((len(seen), 1), seed / 10 - taken / steps / 2)


def held(task, steps, seed):
    """Seed 1 names its process in a file, and goes no further while the file `hold` exists."""
    folder = Path(os.environ["TOY_FOLDER"])
    if seed == 1 and (folder / "hold").exists():
        (folder / f"pid{os.getpid()}").touch()
        while (folder / "hold").exists():
            time.sleep(0.05)
    return lambda seen: np.full((len(seen), 1), seed / 10 - 0.5)


def fragile(task, steps, seed):
    if Path("broken").exists() and seed == 0:
        raise RuntimeError("<script>alert(1)</script>")
    if Path("broken").exists() and seed == 1:
        os._exit(3)
    return lambda seen: np.zeros((len(seen), 1))
