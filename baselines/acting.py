"""Any policy that a user brings, as one function from a batch of what it sees to a batch of what it does."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

#: Takes the observations, and which of them start an episode.
Actor = Callable[[Any, Any], Any]


def check_policy(policy: Any) -> None:
    """Refuse what cannot act."""
    if not (hasattr(policy, "predict") or callable(policy)):
        raise TypeError(
            f"policy must be a function of a batch of observations, a torch module or have SB3's predict, got "
            f"{type(policy).__name__}. For a baseline's name use baseline(), and for a file load_policy()."
        )


def check_spaces(policy: Any, observation_space: Space, action_space: Space, *, exact: bool) -> None:
    """Refuse a policy that says it is for other spaces. With `exact`, it is to get the task's own observations."""
    mend = "Score it on the task that it was trained on, and pass any wrappers that it was trained through as wrapper=."
    own = getattr(policy, "observation_space", None)
    if isinstance(own, Space) and own.shape != observation_space.shape:
        raise ValueError(
            f"policy is for observations of shape {own.shape}, and this task's have shape {observation_space.shape}. "
            + mend
        )
    if exact and isinstance(own, Box) and (own.low.any() or (own.high != 1).any()):
        raise ValueError(f"policy is for the observations {own}, and this task's are {observation_space}. {mend}")
    own = getattr(policy, "action_space", None)
    if isinstance(own, Space) and own != action_space:
        raise ValueError(f"policy is for the action space {own}, and this task's is {action_space}. {mend}")


def actor(policy: Any, action_space: Space) -> Actor:
    """`policy` at the start of a run: deterministic, and with fresh memory."""
    state, shape = None, action_space.shape or ()
    torch = sys.modules.get("torch")
    call = policy
    if torch and isinstance(policy, torch.nn.Module) and not hasattr(policy, "predict"):
        from timely_env.baselines.torch_modules import as_function

        call = as_function(policy, action_space)

    def act(observations: Any, starts: Any) -> Any:
        nonlocal state
        if hasattr(policy, "predict"):
            actions, state = policy.predict(observations, state=state, episode_start=starts, deterministic=True)
        else:
            actions = call(observations)
        if torch and isinstance(actions, torch.Tensor):
            actions = actions.detach().cpu().numpy()
        if action_space.shape in ((), (1,)) and np.shape(actions) in ((len(starts),), (len(starts), 1)):
            return np.reshape(actions, (len(starts), *shape))
        if isinstance(action_space, Box | Discrete) and np.shape(actions) != (len(starts), *shape):
            raise ValueError(
                f"action must have shape {(len(starts), *shape)}, got shape {np.shape(actions)}. A policy "
                "takes a batch of observations, and gives an action for each."
            )
        return actions

    return act
