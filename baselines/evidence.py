"""What an SB3 model's own records show of wrappers that are no longer there.

A saved model keeps the last observation that it was given, and its observation space. A task's space in turn holds
the last observation that the task gave. Where the two differ, something stood between them.
"""

from typing import Any

import numpy as np

#: So many normalised entries do not all lie in [0, 1] by chance.
MANY_ENTRIES = 32


def refuse_lost_statistics(model: Any) -> None:
    """Refuse a model that was trained under `VecNormalize`, when none is at hand."""
    last, original = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    if not isinstance(original, np.ndarray) or _gave(model, last):
        return
    if last is not None and not _within(model, last):
        lost = _within(model, original)
    elif hasattr(model, "replay_buffer"):  # off-policy models keep an original with or without VecNormalize
        lost = _gave(model, original)
    else:
        lost = last is None or last.size < MANY_ENTRIES
    if lost:
        raise lost_statistics()


def lost_statistics() -> ValueError:
    """The refusal of a model whose normalisation is gone."""
    return ValueError(
        "this model was trained under VecNormalize, and model.save does not keep its statistics. Pass the file that "
        'env.save wrote: score(model, task, normalize=VecNormalize.load("vecnormalize.pkl", TimelyVecEnv(task))), or '
        "--vecnormalize on the command line. If it normalised rewards alone, or your wrapper= does the normalising, "
        "pass normalize=False."
    )


def refuse_lost_wrappers(model: Any) -> None:
    """Refuse a model that was given other observations than the task's, when it is about to get the task's."""
    last, trace = getattr(model, "_last_obs", None), getattr(getattr(model, "observation_space", None), "timely", None)
    if not isinstance(last, np.ndarray):
        return
    in_step = trace is not None and 0 < trace["steps"] * len(last) == model.num_timesteps
    if not _within(model, last) or (in_step and not _gave(model, last)):
        raise ValueError(
            "this model was trained through a wrapper that changed its observations, which model.save does not keep. "
            "Pass a function that wraps an environment as in training: score(model, task, wrapper=YourWrapper)"
        )


def _within(model: Any, observations: Any) -> bool:
    space = model.observation_space
    return not hasattr(space, "low") or bool(np.all((space.low <= observations) & (observations <= space.high)))


def _gave(model: Any, observations: Any) -> bool:
    """Whether the task's last observation was the first of these."""
    latest = getattr(model.observation_space, "timely", {}).get("latest")
    return latest is not None and observations is not None and np.array_equal(latest[0], observations[0])
