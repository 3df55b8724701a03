"""What `meet_budget` returns for a policy that is not one of Timely's own."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from timely_env.baselines.scoring.adapters.runners import BatchRunner, Runner
from timely_env.tasks.batches import as_observations, bounds_of


class ShiftedPolicy:
    """A user's policy with the shift that makes it meet the budget.

    It plays the task itself: it takes raw observations, and applies the policy's normalisation and wrappers.

    Attributes:
        policy: The policy that was given, which is unchanged and is not copied.
        shift: What `meet_budget` found. A positive one makes the policy sample less often.
        settings: The arguments of `score` that were given with it, which `score` uses again.
    """

    def __init__(self, policy: Any, runner: Runner, task: str, settings: dict[str, Any]) -> None:
        assert runner.shift is not None
        self.policy, self.settings, self._runner, self.shift = policy, settings, runner, runner.shift
        self.metadata = runner.problem.metadata(task)
        self.observation_space, self.action_space = runner.problem.observation_space(), runner.problem.action_space()
        self._state: Any = None

    def __call__(self, observations: Any) -> Any:
        actions, self._state = self.predict(observations, self._state)
        return actions

    def reset(self) -> None:
        """Start the next call with no memory."""
        self._state = None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """SB3's call, on one of the task's own observations or a batch of them."""
        runner = self._runner
        if not isinstance(runner, BatchRunner):
            raise ValueError(
                f"this policy acts through {', '.join(runner.played.wrappers)}, which need an environment to wrap. "
                "Build them on kept.wrap(env), and call your own policy as before. score(kept, task) does that for you."
            )
        batch = as_observations(observation, self.observation_space.shape or ())
        low, high = bounds_of(self.observation_space)
        if np.any((batch < low) | (batch > high)):
            raise ValueError(
                "observations must be the task's own, within its space, as this policy normalises them itself."
            )
        play = state or runner.start()
        starts = None if state is None or episode_start is None else np.broadcast_to(episode_start, len(batch)) != 0
        actions = play(batch, starts)
        actions = runner.problem.actions.for_user(actions)
        actions = np.clip(actions, *bounds_of(self.action_space)).astype(actions.dtype)
        return actions if np.ndim(observation) == batch.ndim else actions[0], play if runner.played.has_memory else None

    def wrap(self, env: Any) -> Any:
        """A single or vector environment with the shift built in, to go beneath the policy's own wrappers."""
        if self.shift.target == "idling":
            raise ValueError("this shift is inside the policy, and needs no wrapper. Call kept.predict on the task.")
        if isinstance(env, VectorEnv):
            shown = gym.wrappers.vector.TransformObservation(env, self.shift.observations)
            return gym.wrappers.vector.TransformAction(shown, self.shift.actions)
        return gym.wrappers.TransformAction(
            gym.wrappers.TransformObservation(env, self.shift.observations, None), self.shift.actions, None
        )
