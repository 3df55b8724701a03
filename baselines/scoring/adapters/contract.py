"""The one way in which a policy is called, SB3's `predict`, and how any other callable is given that form."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

#: From observations, the last state and the episode starts, to the policy's output and its next state.
Predict = Callable[..., tuple[Any, Any]]
#: Names that suggest a recurrent state, and those of them that leave no doubt, as `hidden_size` does.
STATE_NAME = re.compile(r"state|hidden|memory|carry|^h[cxs0]?$|^(rnn|lstm|gru)")
_SURELY_STATE = re.compile(r"(state|hidden|memory|carry)s?_?(in|prev|t|0)?$|^(h[cxs0]?|(rnn|lstm|gru)(_h[cxs]*)?)$")
TEMPLATE = """class MyPolicy:
    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        # observations is a NumPy batch. state is what you returned last, or None at first.
        # Clear the memory of each row where episode_start is true.
        actions = ...  # call your model as your own loop does, for one action in each row
        return actions, state  # return your model's new memory as state, if it has any


score(MyPolicy(), task)"""


class BadOutput(ValueError):
    """What a policy returned is not an action for each observation."""


def refusal(why: str) -> str:
    """The message for a policy that cannot be played as it is."""
    return f"cannot play this policy. {why} Any policy can be scored in this form:\n\n{TEMPLATE}"


def parameters_of(target: Any) -> dict[str, inspect.Parameter]:
    """A callable's parameters, which for a torch module are those of `forward`. Compiled code shows none."""
    try:
        return dict(inspect.signature(target.forward if hasattr(target, "_forward_hooks") else target).parameters)
    except (AttributeError, TypeError, ValueError):
        return {}


def _is_predict(target: Any) -> bool:
    return getattr(getattr(target, "func", target), "__name__", "") == "predict"


def _bound(target: Any) -> dict[str, Any]:
    return target.keywords if isinstance(target, functools.partial) else {}


def unsupplied(policy: Any) -> list[str]:
    """What a `predict` takes beyond the contract and has no value for, such as action masks."""
    target = getattr(policy, "predict", policy)
    parameters = list(parameters_of(target).values())[1:] if _is_predict(target) else []
    names = [one.name for one in parameters if one.default is None and one.name not in _bound(target)]
    return [name for name in names if name not in ("episode_start", "deterministic") and not STATE_NAME.search(name)]


def as_predict(target: Any, call: Callable[..., Any], deterministic: bool, key: str | None = None) -> Predict:
    """`call`, which has the parameters of `target`, in the form of the contract. `key` names one for a JAX key.

    A parameter that has a value keeps it, but for the default of the flag `deterministic`. A state goes only to a
    policy that returned one.
    """
    parameters, empty = parameters_of(target), inspect.Parameter.empty
    key_first = key is not None and key == next(iter(parameters))
    defaults = {one.name: one.default for one in list(parameters.values())[1 + key_first :]}
    if _is_predict(target) and any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        defaults = {"state": None, "episode_start": None, "deterministic": None} | defaults
    # A predict method has taken on the contract, so there its names need not be without a value.
    settable = ("state", "episode_start") * _is_predict(target)
    settable += ("deterministic",) * isinstance(defaults.get("deterministic"), bool)
    unset = [name for name, value in defaults.items() if value is None or value is empty or name in settable]
    free = [name for name in unset if name not in _bound(target)]
    states = [name for name in free if (STATE_NAME if defaults[name] is empty else _SURELY_STATE).search(name)]
    state_name = "state" if "state" in free else next(iter(states), None)
    held = next(filter(STATE_NAME.search, defaults), None)
    needs_state = state_name is not None and defaults[state_name] is empty

    def predict(observations: Any, state: Any, starts: Any, fresh_key: Any = None) -> tuple[Any, Any]:
        given = {"episode_start": starts, "deterministic": deterministic}
        given = {name: value for name, value in given.items() if name in free}
        if state_name and (state is not None or needs_state or defaults[state_name] is None):
            given[state_name] = state
        if key and not key_first:
            given[key] = fresh_key
        output = call(*[fresh_key][:key_first], observations, **given)
        is_pair = isinstance(output, tuple) and len(output) == 2 and not all(isinstance(x, int | float) for x in output)
        if is_pair and (state_name or output[1] is None):
            return output  # type: ignore[no-any-return]
        if held and isinstance(output, tuple) and (is_pair or any(hasattr(x, "shape") and x.shape for x in output)):
            raise BadOutput(f"it returns several things, and it is not clear whether one should go back in as {held}")
        if needs_state and state_name != "state":
            raise BadOutput(f"it needs a value for {state_name}, and returns no state to pass there")
        return output, None

    predict.takes_starts = "episode_start" in free  # type: ignore[attr-defined]
    return predict
