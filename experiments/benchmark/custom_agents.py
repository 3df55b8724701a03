"""Training a user's own agent, and counting the steps that it takes."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from timely_env.experiments.benchmark.protocol import Run
from timely_env.tasks.registry import ignore_version_warnings
from timely_env.utils import checks, usage


class Trained(NamedTuple):
    """`steps` is None where the agent neither told of any nor took any. `used` names the help that it called on.

    With `stated`, the steps are the agent's own word, as it told of more than Timely saw.
    """

    policy: Any
    steps: int | None
    used: Sequence[str] = ()
    stated: bool = False


def train_own(run: Run, watch: Callable[[int, Any], None], function: Callable[..., Any]) -> Trained:
    """The steps are those seen or those told, whichever is more: steps in JAX or on other machines cannot be seen."""
    with usage.recording() as seen, warnings.catch_warnings():
        ignore_version_warnings()
        made = function(run.task, steps=run.steps, seed=run.seed, **run.keywords)
        if not isinstance(made, Iterator):
            steps = max(seen.steps, _whole(getattr(made, "num_timesteps", 0)))
            return Trained(made, steps or None, seen.helps, steps > seen.steps)
        policy, steps = None, 0
        for told, policy in made:
            steps = max(seen.steps, _whole(told))
            with usage.paused():
                watch(steps, policy)
        if policy is None:
            raise ValueError(f"{run.policy} yielded no policy. Yield (steps taken, policy) at least once.")
        return Trained(policy, max(seen.steps, steps), seen.helps, steps > seen.steps)


def _whole(steps: Any) -> int:
    return checks.whole("the agent's count of steps", steps.item() if hasattr(steps, "item") else steps, 0)
