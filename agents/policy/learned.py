"""The `Policy` class: a trained policy that runs on NumPy alone, with its metadata, and the writing of its file."""

import io
import json
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from timely_env.agents.policy.feature_extractor import Floats, NetworkWithFeatures
from timely_env.agents.policy.networks import Function
from timely_env.agents.policy.spaces import Spaces, to_data, to_task, usual_spaces
from timely_env.baselines.base_policy import BasePolicy
from timely_env.tasks.batches import carried
from timely_env.tasks.problem import PolicyMetadata
from timely_env.tasks.registry import SHIPPED, make_problem
from timely_env.utils.files import PathLike, refuse_existing, write_whole

#: Format 2 adds feature extractors and discrete actions, and format 3 the spaces of a `TaskModel`. A policy is written
#: in the first format that can hold it.
FORMAT = 3


class Policy(BasePolicy):
    """A learned policy that runs on NumPy alone. `train`, `load_policy` and `pretrained` return one.

    Call it on one observation or on a batch to get the actions, or use `predict` as with an SB3 model. A policy with
    memory keeps that between plain calls, so call `reset()` with each new episode.

    Attributes:
        task: The id that it was trained on.
        about: How it was made: the `agent`, `steps`, `seed`, `system` and `max_wait`, and any `settings`.
            After `meet_budget`, also
            the `budget_shift`, the `budget_steps` that found it, and `budget_error`, the rate's standard error.
    """

    def __init__(
        self, function: Function, task: str, sizes: tuple[int, int], about: dict[str, Any], spaces: Spaces | None = None
    ) -> None:
        self._function, self.task, self.about = function, task, about
        self._sizes, self._discrete = sizes, getattr(function, "chooses", False)
        usual = usual_spaces(sizes, self._discrete)
        self._spaces = None if spaces == usual else spaces
        self.observation_space, self.action_space = spaces or usual

    @cached_property
    def metadata(self) -> PolicyMetadata | None:
        """What it was made under, which `score` goes by. None if `about` does not say."""
        if not {"system", "max_wait"} <= set(self.about):
            return None
        system, own, chose = self.about["system"], self.about["max_wait"], bool(self.about.get("chose_max_wait"))
        if self.task not in SHIPPED or own is None:  # a user's id is only a name here, so that a file imports nothing
            return PolicyMetadata(self.task, system, own, chose, bool(self.about.get("belief")))
        usual = make_problem(self.task, {"system": system, "belief": self.about.get("belief")}).metadata(self.task)
        chose = chose or not math.isclose(own, usual.max_wait or 0.0, rel_tol=1e-4)
        return usual._replace(max_wait=float(own), chose_max_wait=chose)

    def shifted(self, shift: float) -> "Policy":
        """A copy with `shift` added to its wait action, or to its preference for idling. `meet_budget` finds one."""
        about = self.about | {"budget_shift": self.about.get("budget_shift", 0.0) + shift}
        return Policy(self._function.shifted(shift), self.task, self._sizes, about, self._spaces)

    def _act(self, batch: Any, state: Any, episode_start: Any) -> tuple[Floats, Any]:
        batch = batch.reshape(-1, self._sizes[0]).astype(np.float32, copy=False)
        if isinstance(self._function, NetworkWithFeatures):
            actions, state = self._function(batch, carried(state, episode_start, len(batch)))
        else:
            actions, state = self._function(batch), None
        actions = to_task(actions, self.action_space) if self._spaces else actions
        return actions, state

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the policy to a file that `load_policy` reads.

        Args:
            path: The file, which by custom ends in `.npz`.
            overwrite: Whether it may be there already.

        Raises:
            FileExistsError: If it is there, and `overwrite` is false.
        """
        if not overwrite:
            refuse_existing(Path(path))
        write_whole(Path(path), self.to_bytes())

    def to_bytes(self) -> bytes:
        """The content of the file that `save` writes."""
        data, arrays = self._function.parts()
        header: dict[str, Any] = {
            "format": 3
            if self._spaces
            else 2
            if isinstance(self._function, NetworkWithFeatures) or self._discrete
            else 1,
            "task": self.task,
            "sizes": self._sizes,
            "function": data,
            "about": self.about,
        }
        header |= {"spaces": [to_data(space) for space in self._spaces]} if self._spaces else {}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, header=np.array(json.dumps(header)), **arrays)  # type: ignore[arg-type]
        return buffer.getvalue()
