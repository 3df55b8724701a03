"""Copies and pickles a `Sampler` or a `Trial` midway, so that the copy goes on exactly as the original would.

A running policy may keep its memory in a closure, which `copy` would share and `pickle` would refuse. Cloudpickle
stores closures by value. That includes their bytecode, so a pickle is only for the version of Python that made it.
"""

import pickle
import sys
from typing import Any

import cloudpickle

import timely_env


class Snapshottable:
    """Gives a class one way to be copied and pickled. Even `copy.copy` shares no state with the original."""

    def __getstate__(self) -> tuple[str, bytes]:
        try:
            return _versions(), cloudpickle.dumps(vars(self))
        except (pickle.PicklingError, TypeError, ValueError, RuntimeError, AttributeError) as error:
            raise pickle.PicklingError(
                f"this {type(self).__name__} cannot be copied or pickled, as its policy cannot: {error}. Keep things "
                "such as locks, sockets and open files out of the policy, or leave them out in its __getstate__."
            ) from error

    def __setstate__(self, state: tuple[str, Any]) -> None:
        versions, attributes = state
        if versions != _versions():
            raise pickle.UnpicklingError(
                f"this {type(self).__name__} was pickled with {versions}, and this is {_versions()}. Load it with "
                "those versions, or make a new one from its policy or its fit."
            )
        vars(self).update(pickle.loads(attributes))


def _versions() -> str:
    return f"Timely {timely_env.__version__} on Python {sys.version_info.major}.{sys.version_info.minor}"
