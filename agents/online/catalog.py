"""Timely's online learners, by name."""

from collections.abc import Callable
from typing import Any

from timely_env.agents.online import plug_in, robbins_monro


def _ppo_dual(env: Any, seed: int) -> Any:
    from timely_env.agents.online import ppo_dual  # which loads torch

    return ppo_dual.learn(env, seed)


LEARNERS: dict[str, Callable[[Any, int], Any]] = {
    "plug-in": plug_in.learn,
    "robbins-monro": robbins_monro.learn,
    "ppo-dual": _ppo_dual,
}
