"""What the `params` of every task share: only the episode's length may be replaced, and Flax can serialise them."""

import dataclasses
import numbers
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from flax import serialization
from gymnax.environments.environment import EnvParams

from timely_env.utils import checks

#: The length that `make` gives an episode that is never to be truncated. Libraries that loop up to it need a number.
ENDLESS = 2**31 - 1
#: The metadata of a field that the compiled code depends on.
STATIC = {"static": True}
Kind = TypeVar("Kind", bound=type)


class FixedParams(EnvParams):
    """A task's constants, as a PyTree."""

    def replace(self, **fields: Any) -> Self:
        """A copy with another `max_steps_in_episode`. The rest is fixed, as the reward's constants depend on it."""
        for name in fields.keys() - {"max_steps_in_episode"}:
            raise ValueError(
                f"{name} cannot be replaced. Settings are fixed when an environment is made: call "
                "make(task, erasure=0.5), or the like."
            )
        if isinstance(steps := fields.get("max_steps_in_episode"), numbers.Integral):
            episode_limit(int(steps), "max_steps_in_episode")
        return dataclasses.replace(self, **fields)


def episode_limit(steps: int, name: str = "max_episode_steps") -> int:
    """The steps after which an episode is truncated, where -1 asks for no limit."""
    return ENDLESS if steps == -1 else checks.whole(name, steps, 1, ENDLESS)


def registered(kind: Kind) -> Kind:
    """Make a dataclass a PyTree, and let `flax.serialization` save it and restore it."""

    def save(params: Any) -> dict[str, Any]:
        return {name: serialization.to_state_dict(value) for name, value in vars(params).items()}

    def restore(target: Any, saved: dict[str, Any]) -> Any:
        misfit = ValueError("these params were saved from a task of another shape. Restore them into one like it.")
        if saved.keys() != vars(target).keys():
            raise misfit
        found = {name: serialization.from_state_dict(value, saved[name], name) for name, value in vars(target).items()}
        steps, params = found["max_steps_in_episode"], kind(**found)
        if str(jax.tree.structure(params)) != str(jax.tree.structure(target)):
            raise misfit
        return dataclasses.replace(jax.tree.map(jnp.asarray, params), max_steps_in_episode=steps)

    serialization.register_serialization_state(kind, save, restore)
    return jax.tree_util.register_dataclass(kind)
