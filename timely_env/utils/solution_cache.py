"""Keeps slow solutions on disk as plain arrays: those that ship with the package, and the user's own cache."""

import contextlib
import hashlib
import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from timely_env.utils import progress
from timely_env.utils.files import write_whole

Arrays = dict[str, Any]


def file_name(solver: str, key: str) -> str:
    """`solver` names a solver and its version, which must change with its results. `key` describes the system."""
    return f"{solver}-{hashlib.sha256(key.encode()).hexdigest()[:20]}.npz"


def to_bytes(arrays: Arrays) -> bytes:
    """The content of a solution's file."""
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def stored(solver: str, key: str, solve: Callable[[], Arrays], names: Sequence[str], shipped: Path) -> Arrays:
    """The arrays of these names, from a file that has them all. Otherwise solve, and keep them if that is possible."""
    name, cache = file_name(solver, key), _cache_folder()
    for folder in filter(None, (shipped, cache)):
        # The archive's checksums catch damage, in any of the errors of zipfile, zlib and NumPy.
        with contextlib.suppress(Exception), np.load(io.BytesIO((folder / name).read_bytes())) as found:
            return {array: found[array] for array in names}
    with progress.reporting("solving this system"):
        arrays = solve()
    if cache:
        with contextlib.suppress(OSError):
            write_whole(cache / name, to_bytes(arrays))
    return arrays


def _cache_folder() -> Path | None:
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "timely"
    except RuntimeError:  # there is no home
        return None
