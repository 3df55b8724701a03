"""Training, saving and loading of learned policies. Only training loads torch."""

from typing import TYPE_CHECKING, Any

from timely_env.agents.policy import Policy, load_policy, pretrained
from timely_env.agents.training import train

if TYPE_CHECKING:
    from timely_env.agents.vec_env import TimelyVecEnv

__all__ = ["Policy", "TimelyVecEnv", "load_policy", "pretrained", "train"]


def __getattr__(name: str) -> Any:
    if name == "TimelyVecEnv":
        from timely_env.agents.vec_env import TimelyVecEnv

        return TimelyVecEnv
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
