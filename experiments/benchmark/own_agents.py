"""Training a user's own agent, and counting the steps that it takes."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from timely_env import checks
from timely_env.env_base import counting_steps
from timely_env.experiments.benchmark.protocol import Run
from timely_env.experiments.naming import import_object


class Trained(NamedTuple):
    """`steps` is None where the agent neither told of any nor took any in this process."""

    policy: Any
    steps: int | None


def train_own(run: Run, watch: Callable[[int, Any], None]) -> Trained:
    """The steps are those seen or those told, whichever is more: other processes' environments cannot be seen."""
    with counting_steps() as seen:
        made = import_object(run.policy)(run.task, steps=run.steps, seed=run.seed, **run.keywords)
        if not isinstance(made, Iterator):
            return Trained(made, max(seen(), _whole(getattr(made, "num_timesteps", 0))) or None)
        policy, steps = None, 0
        for told, policy in made:
            watch(steps := max(seen(), _whole(told)), policy)
        if policy is None:
            raise ValueError(f"{run.policy} yielded no policy. Yield (steps taken, policy) at least once.")
        return Trained(policy, max(seen(), steps))


def _whole(steps: Any) -> int:
    return checks.whole("the agent's count of steps", steps.item() if hasattr(steps, "item") else steps, 0)
