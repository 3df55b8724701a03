"""The fingerprint of Python objects: an agent that is a function with no file, or a user's task."""

import functools
import hashlib
import types
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy.stats.distributions import rv_frozen

from timely_env.baselines.scoring.adapters.isolation import globals_of, is_library
from timely_env.experiments.benchmark.agent_sources import Source

MOST_DEPTH = 12
#: What Python adds to a class as it is read or copied.
_INCIDENTAL = ("__firstlineno__", "__slotnames__")


def source_of(name: str, function: Any) -> Source:
    """A digest of the function's code, and of the user's own functions, classes and settings that it refers to."""
    return Source(name, "", hashlib.sha256(repr(_content(function, ())).encode()).hexdigest()[:16])


def _content(thing: Any, within: tuple[int, ...]) -> Any:
    """Plain data that is equal, in any process, for equal code and values. File names and line numbers are left out."""
    if isinstance(thing, str | bytes | int | float | complex | np.generic | None):
        return thing
    if id(thing) in within or len(within) > MOST_DEPTH:
        return None
    inner = functools.partial(_content, within=(*within, id(thing)))
    if isinstance(thing, np.ndarray):
        return thing.shape, hashlib.sha256(thing.tobytes()).hexdigest() if thing.dtype != object else None
    if isinstance(thing, dict | types.MappingProxyType):
        return [(inner(key), inner(value)) for key, value in thing.items()]
    if isinstance(thing, list | tuple):
        return [inner(item) for item in thing]
    if isinstance(thing, set | frozenset):
        return sorted(repr(inner(item)) for item in thing)
    if isinstance(thing, types.CodeType):
        return thing.co_code, thing.co_names, inner(thing.co_consts)
    if isinstance(thing, types.CellType):
        return None if thing == types.CellType() else inner(thing.cell_contents)
    if isinstance(thing, functools.partial):
        return inner((thing.func, thing.args, thing.keywords))
    if isinstance(thing, types.MethodType):
        return inner((thing.__func__, thing.__self__))
    if isinstance(thing, types.ModuleType):
        own = {} if is_library(thing.__name__) else vars(thing)
        return thing.__name__, inner({name: value for name, value in own.items() if not name.startswith("__")})
    if isinstance(thing, type | types.FunctionType) and is_library(thing.__module__):
        return thing.__module__, thing.__qualname__
    if isinstance(thing, types.FunctionType):
        return inner((thing.__code__, thing.__defaults__, thing.__kwdefaults__, thing.__closure__, globals_of(thing)))
    if isinstance(thing, type):
        members = {
            name: getattr(value, "__func__", getattr(value, "fget", value)) for name, value in vars(thing).items()
        }
        return inner((thing.__bases__, {name: value for name, value in members.items() if name not in _INCIDENTAL}))
    if isinstance(thing, functools.cached_property):
        return inner(thing.func)
    if isinstance(thing, PurePath):
        return str(thing)
    if isinstance(thing, rv_frozen):
        return inner((thing.dist.name, thing.args, thing.kwds))
    if "__wrapped__" in getattr(thing, "__dict__", ()):  # cached or compiled
        return inner(thing.__wrapped__)
    is_plain = isinstance(thing, types.SimpleNamespace) or type(thing).__name__ == "Namespace"
    return inner(
        (type(thing), getattr(thing, "__dict__", None) if is_plain or not is_library(type(thing).__module__) else None)
    )
