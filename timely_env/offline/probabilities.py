"""A user's `log_prob`: when it describes what the policy did on the task, and checks of it against the actions."""

import functools
import sys
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import NDArray

from timely_env.baselines.base_policy import BasePolicy
from timely_env.baselines.scoring.adapters.runners import BatchRunner, Runner
from timely_env.numerics.decay import Array
from timely_env.offline.exploration import ExploringPolicy

#: A discrete `log_prob` is checked on so many probabilities at most.
MOST_CHECKED = 2**20
#: The actions contradict it where a right one would differ from them as much with at most this chance.
FALSE_ALARM = 1e-9


class AlwaysSampling(BasePolicy):
    """A user's policy as it was logged. It samples whatever it is asked, so its true values are those of the data.

    Attributes:
        policy: The policy that was given.
    """

    samples = True

    def __init__(self, policy: Any, runner: Runner, act: Any, task: str, has_probabilities: bool) -> None:
        self.policy, self._beneath, self.metadata = policy, act, runner.problem.metadata(task)
        self.observation_space, self.action_space = runner.problem.observation_space(), runner.problem.action_space()
        if has_probabilities:
            self.log_prob = functools.partial(_log_prob, policy, runner)

    def _act(self, batch: NDArray[Any], state: Any, episode_start: Any) -> tuple[Any, Any]:
        return self._beneath(batch, state, episode_start)  # type: ignore[no-any-return]


def why_no_probabilities(policy: Any, runner: Runner, clipped: int = 0) -> str | None:
    """Why `log_prob` cannot give the probabilities of the task's actions, or None if it can."""
    if not runner.played.sampling:
        return "this policy was played deterministically, so it has no density. Pass exploration=0.1 to give it one"
    if not hasattr(policy, "log_prob"):
        return "this policy samples, and has no method log_prob(observations, actions) that gives its probabilities"
    if not isinstance(runner, BatchRunner) or runner.convert:
        return "wrappers stand between this policy and the task. Put their work in its predict and its log_prob"
    if runner.played.has_memory and not isinstance(policy, ExploringPolicy):
        return "this policy has memory, so its probabilities depend on more than log_prob(observations, actions) sees"
    if clipped:
        return (
            f"{clipped:,} of this policy's actions were clipped to the action space, so they have no density. Draw "
            "them from a truncated or a squashed distribution"
        )
    return None


def logged_probabilities(
    policy: Any, runner: Runner, observations: NDArray[Any], actions: NDArray[Any], truncations: NDArray[np.bool_]
) -> Array:
    """The log-probability, or log-density, of each action in a log of whole episodes."""
    space = runner.problem.action_space()
    if isinstance(policy, ExploringPolicy):
        return _log_prob(policy, runner, observations, actions, episode_starts=np.roll(truncations, 1))
    if isinstance(space, Discrete):
        rows = MOST_CHECKED // int(space.n)
        discrete_chances(policy, runner, observations[:rows], actions[:rows])
    values = _log_prob(policy, runner, observations, actions)
    if not np.isfinite(values).all():
        raise ValueError("log_prob is not finite for an action that the policy took. Make it agree with predict.")
    return values


def discrete_chances(policy: Any, runner: Runner, observations: NDArray[Any], taken: NDArray[Any]) -> Array:
    """Each action's probability, in a row for each. They must sum to 1, and fit the actions that were `taken`."""
    space = runner.problem.action_space()
    assert isinstance(space, Discrete)
    every = int(space.start) + np.arange(int(space.n))
    chances = np.exp([_log_prob(policy, runner, observations, np.full(len(taken), one)) for one in every])
    if not np.allclose(chances.sum(axis=0), 1, atol=1e-4):
        raise ValueError("this policy's log_prob does not sum to 1 over the actions. Correct it.")
    # Each action is counted, and so is whichever is the likeliest in its row.
    events, rows = np.equal.outer(every, taken.ravel()), np.arange(len(taken))
    likeliest = chances.argmax(axis=0), rows
    odds, counts = np.vstack([chances, chances[likeliest]]), np.vstack([events, events[likeliest]]).sum(axis=1)
    excess = np.abs(counts - odds.sum(axis=1))
    variance = (odds * (1 - odds)).sum(axis=1)
    beyond = excess**2 > 2 * np.log(2 * len(odds) / FALSE_ALARM) * (variance + excess / 3) + 1  # Bernstein's inequality
    if beyond.any():
        worst = int(np.argmax(excess * beyond))
        which = f"action {every[worst]}" if worst < len(every) else "its likeliest action"
        raise ValueError(
            f"this policy took {which} in {counts[worst]:,} of {len(taken):,} steps, where its log_prob expects "
            f"{odds[worst].sum():,.0f}. Make log_prob give the probabilities that predict draws with."
        )
    return chances


def _log_prob(policy: Any, runner: Runner, observations: Any, actions: NDArray[Any], **history: Any) -> Array:
    """The policy is shown what it is shown as it acts, as arrays or else as tensors, and is left as it was."""
    assert runner.state is not None
    given = runner.normalize(observations) if runner.normalize else observations, actions
    with runner.state.preserved(everything=False), runner.state.evaluation_mode():
        try:
            found = policy.log_prob(*given, **history)
        except (TypeError, AttributeError, ValueError):
            if not runner.state.modules:
                raise
            found = policy.log_prob(*map(sys.modules["torch"].as_tensor, given))
    values = np.asarray(found.detach() if hasattr(found, "detach") else found, np.float64)
    if values.size != len(actions):
        raise ValueError(
            f"log_prob must give one number for each of {len(actions):,} actions, got shape {values.shape}."
        )
    return values.ravel()
