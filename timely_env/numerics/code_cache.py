"""Machine code on disk, in the folder that Numba picks.

Numba's own files do not serve: it fails on one that is cut short, it misses an edit to a function that a kernel
calls from another file, and it refuses to run where it cannot write. Here, each of those only costs a compilation.
"""

import contextlib
import hashlib
import inspect
import pickle
import sys
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize

from timely_env.files import write_whole


def keep_on_disk(dispatcher: Any) -> Any:
    """`dispatcher`, with a cache if there is a folder to write to."""
    with contextlib.suppress(RuntimeError, OSError):
        store: Any = caching.FunctionCache(dispatcher.py_func)
        store._cache_file = _CheckedFiles(Path(store.cache_path), dispatcher.py_func)
        dispatcher._cache = store
    return dispatcher


class _CheckedFiles:
    """A file for each signature and processor. It starts with a checksum of its content and of the source."""

    def __init__(self, folder: Path, kernel: Any) -> None:
        source = Path(inspect.getfile(kernel))
        self._folder, self._name = folder, f"{source.stem}.{kernel.__name__}"
        self._source = _digest_of(source.parent) + _digest_of(Path(__file__).parent)

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        return pickle.loads(content[32:]) if content[:32] == self._checksum(content[32:]) else None

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(data)
        with contextlib.suppress(OSError):
            write_whole(self._path(key), self._checksum(content) + content)

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._source + content).digest()

    def _path(self, key: Any) -> Path:
        config: Any = numba.config
        setup = key[:2], numba.__version__, llvmlite.__version__, sys.version, config.BOUNDSCHECK, int(config.OPT)
        return self._folder / f"{self._name}.{hashlib.sha256(repr(setup).encode()).hexdigest()[:16]}.nbc"


@cache
def _digest_of(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).digest()
