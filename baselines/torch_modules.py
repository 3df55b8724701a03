"""The deterministic action of a plain torch module, in the forms that CleanRL and TorchRL give one."""

from collections.abc import Callable
from typing import Any

import torch
from gymnasium.spaces import Discrete, Space

_MEND = "Pass a function that picks the action, such as: score(lambda x: module(torch.as_tensor(x))[0], task)"


def as_function(module: Any, action_space: Space) -> Callable[[Any], torch.Tensor]:
    """The module on a NumPy batch, in evaluation mode and without gradients. It is left as it was found."""
    weight = next((part for part in module.parameters() if part.is_floating_point()), torch.empty(0))

    def act(observations: Any) -> torch.Tensor:
        modes = [(part, part.training) for part in module.modules()]
        module.eval()
        try:
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                actions = _action(module, torch.as_tensor(observations, dtype=weight.dtype, device=weight.device))
        finally:
            for part, mode in modes:
                part.training = mode
        if isinstance(action_space, Discrete) and actions.shape[1:] == (action_space.n,):  # values, or logits
            return actions.argmax(dim=1) + int(action_space.start)
        return actions

    return act


def _action(module: Any, batch: torch.Tensor) -> torch.Tensor:
    if hasattr(module, "in_keys"):
        return _from_tensordict(module, batch)
    if hasattr(module, "actor_mean"):  # CleanRL's PPO
        return module.actor_mean(batch)
    if hasattr(module, "fc_logstd") and hasattr(module, "get_action"):  # its SAC, whose forward comes before the tanh
        return module.get_action(batch)[2]
    if type(module).forward is torch.nn.Module.forward:
        if hasattr(module, "actor") and hasattr(module, "get_action_and_value") and not hasattr(module, "network"):
            return module.actor(batch)  # its discrete PPO
        raise ValueError(f"{type(module).__name__} has no forward method. {_MEND}")
    output = module(batch)
    if isinstance(output, torch.distributions.Distribution):
        return output.mode
    if not isinstance(output, torch.Tensor):
        raise ValueError(f"{type(module).__name__} returns a {type(output).__name__}, and not the actions. {_MEND}")
    return output


def _from_tensordict(module: Any, batch: torch.Tensor) -> torch.Tensor:
    from tensordict import TensorDict
    from tensordict.nn import InteractionType, set_interaction_type

    if len(module.in_keys) != 1 or "action" not in module.out_keys:
        raise ValueError(f"this module maps {module.in_keys} to {module.out_keys}, not one input to action. {_MEND}")
    with set_interaction_type(InteractionType.DETERMINISTIC):
        return module(TensorDict({module.in_keys[0]: batch}, [len(batch)]))["action"]
