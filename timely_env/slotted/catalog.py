"""The table of the slotted tier's ids."""

import functools
from collections.abc import Mapping
from typing import Any

from timely_env.tasks import registry
from timely_env.tasks.custom.model import TaskModel
from timely_env.tasks.custom.problem import ModelProblem, model_problem


def _age(weight: int, cap: int, **more: Any) -> dict[str, Any]:
    return {"penalty": {"weight": weight, "power": 1}, "max_age": cap, **more}


def _link(good_stay: int, bad_stay: int, good_erasure: float, bad_erasure: float) -> dict[str, Any]:
    """A Gilbert-Elliott link, by its mean stays and its erasures."""
    moves = [[1 - 1 / good_stay, 1 / good_stay], [1 / bad_stay, 1 - 1 / bad_stay]]
    return {"transitions": moves, "erasure": [good_erasure, bad_erasure]}


_PLANTS = (
    ({"A": [[1.1, 1], [0, 0.9]], "C": [[1, 0]], "Q": [[0.1, 0], [0, 0.1]], "R": 1}, 0.3),
    ({"A": [[1.05, 0], [0.3, 0.8]], "C": [[1, 1]], "Q": [[1, 0], [0, 1]], "R": 1}, 0.5),
    ({"A": [[0.9, 0.5], [0, 0.95]], "C": [[1, 0]], "Q": [[1, 0], [0, 1]], "R": 1}, 0.4),
    ({"A": 1.2, "C": 1, "Q": 1, "R": 1}, 0.2),
)
_FADING = ((10, 5, 0.05, 0.8), (6, 6, 0.1, 0.7), (4, 4, 0.2, 0.9))
_BATTERIES = ((0.1, 0.25), (0.3, 0.35), (0.2, 0.45))
_USUAL = {"channels": 1, "max_rate": None, "actions": "subsets"}

SLOTTED_TASKS: dict[str, dict[str, Any]] = {
    "Timely/SlottedAge-v0": _USUAL
    | {"sources": [_age(weight, 40, erasure=erasure) for weight, erasure in ((4, 0.1), (1, 0.3), (2, 0.6))]},
    "Timely/SlottedPlants-v0": _USUAL
    | {"channels": 2, "sources": [{"penalty": plant, "max_age": 16, "erasure": erasure} for plant, erasure in _PLANTS]},
    "Timely/SlottedFading-v0": _USUAL
    | {"max_rate": 0.5, "sources": [_age(k + 1, 30, link=_link(*link)) for k, link in enumerate(_FADING)]},
    "Timely/SlottedBattery-v0": _USUAL
    | {
        "sources": [
            _age(k + 1, 24, erasure=erasure, battery={"capacity": 2, "harvest": harvest})
            for k, (erasure, harvest) in enumerate(_BATTERIES)
        ]
    },
    "Timely/SlottedFleet-v0": _USUAL
    | {
        "channels": 6,
        "actions": "priorities",
        "sources": [
            _age(1 + k % 5, 80, link=_link(10, 2 + 2 * (k % 4), 0.1, (5 + 2 * (k % 3)) / 10)) for k in range(60)
        ],
    },
}


def _make(own: Mapping[str, Any], keywords: Mapping[str, Any]) -> ModelProblem:
    """A whole `system` takes the place of the task's own, and any other keyword is laid over that."""
    from timely_env.slotted.model import Slotted  # on demand, so that importing Timely stays quick

    plain = Slotted.plain_keywords(keywords)
    system = plain.pop("system", None) or {}
    return model_problem(Slotted, {**own, **system, **plain})


for _name, _own in SLOTTED_TASKS.items():
    registry.ship(registry.Task(_name, functools.partial(_make, _own), "slotted", TaskModel.episode_steps))
