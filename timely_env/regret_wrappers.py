"""`RecordRegret` and its vector form, which add each decision's regret to the infos, and score the steps so far.

They switch on a log in the environment at the bottom, so other wrappers cannot change what is measured.
"""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from timely_env.tasks.env_base import problem_of
from timely_env.utils import usage

if TYPE_CHECKING:
    from timely_env.baselines import Score


class _Scored:
    env: Any

    def _call(self, method: str) -> list[Any]:
        """A method of each environment at the bottom."""
        base = self.env.unwrapped
        return (
            list(base.call(method)) if isinstance(base, SyncVectorEnv | AsyncVectorEnv) else [getattr(base, method)()]
        )

    def _start(self) -> None:
        problem_of(self.env).references.values()  # a refusal in a worker would end the worker
        usage.note("oracle")
        self._call("record_regret")

    def score(self) -> "Score":
        """The score of all the steps so far, over every episode.

        Returns:
            A `Score`, as from `timely_env.baselines.score`, but with no `played`. Its intervals are by batch means,
            and need a few thousand steps to hold.

        Raises:
            ValueError: If no step has been taken.
        """
        from timely_env.baselines.scoring.from_regrets import score_from_sums  # slow to import

        sums = [one for one in self._call("regret_sums") if one.size]
        return score_from_sums(problem_of(self.env), np.hstack(sums) if sums else np.empty((0, 0)))


class RecordRegret(_Scored, gym.Wrapper, RecordConstructorArgs):
    """Adds `info["regret"]`: what the step's action adds to the total priced error, if all later ones are optimal.

    It may lie beneath or above other wrappers. Where the observation hides part of the state, it uses all that the
    sensor could have worked out: the belief in the link's state, or the believed ages. Under `renewal` without
    feedback, the regret is against the theorem's policy, and can be a little below 0.

    Args:
        env: A Timely environment, with any wrappers.

    Raises:
        ValueError: If the task's optimum is only the best known.

    Examples:
        >>> import gymnasium as gym
        >>> from timely_env.wrappers import RecordRegret
        >>> env = RecordRegret(gym.make("Timely/RenewalMAF-v0"))
        >>> _ = env.reset(seed=0)
        >>> env.step([1.0])[4]["regret"] > 0
        True
    """

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._start()

    def step(self, action: Any) -> Any:
        """The step, with its regret. If a wrapper beneath takes several steps for it, their regrets are summed."""
        log = self.env.unwrapped.regret_log
        before, steps = log.total, log.steps
        *outcome, info = self.env.step(action)
        return *outcome, info if log.steps == steps + 1 and "regret" in info else info | {"regret": log.total - before}


class VectorRecordRegret(_Scored, VectorWrapper):
    """`RecordRegret` for a vector environment: the native one, or Gymnasium's `sync` or `async`, in any autoreset mode.

    A step that only resets has a regret of 0. With same-step resets, an episode's last regret is in `final_info`.

    Args:
        env: A vector of Timely environments, with any wrappers.

    Raises:
        ValueError: If the task's optimum is only the best known.
    """

    def __init__(self, env: VectorEnv) -> None:
        VectorWrapper.__init__(self, env)
        self._start()
