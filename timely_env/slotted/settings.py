"""The keywords of a slotted task: their checks, their plain form, and the TOML file that can hold them."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from timely_env.model.system_file import read_toml
from timely_env.slotted.simulator import MOST_SUBSETS, count_subsets
from timely_env.slotted.sources import plain_sources
from timely_env.utils import checks
from timely_env.utils.files import check_version

FIELDS = ("sources", "channels", "max_rate")
KEYWORDS = (*FIELDS, "actions", "system")
FORMAT = 1
#: Below this, the gaps between samples are too long for a run to measure.
LEAST_RATE = 1e-3


def plain_settings(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords as JSON data. A `system` is a dict of `FIELDS`, or the path of a file that has them."""
    checks.known_keywords("keyword argument", keywords, KEYWORDS)
    plain = {
        key: value.item() if hasattr(value, "item") and key != "sources" else value for key, value in keywords.items()
    }
    if "sources" in plain:
        plain["sources"] = plain_sources(plain["sources"])
    if plain.get("max_rate") == math.inf:
        plain["max_rate"] = None
    if plain.get("system") is not None:
        plain["system"] = _system(plain["system"])
    return plain


def _system(given: Any) -> dict[str, Any]:
    name = "system"
    if isinstance(given, str | os.PathLike):
        name, path = f"system file {given}", Path(given)
        given = {key.lower(): value for key, value in read_toml(path).items()}
        check_version(path, given.pop("format", FORMAT), FORMAT)
    if not isinstance(given, Mapping) or "sources" not in given:
        raise ValueError(f"{name} has no sources. A slotted task takes a dict or a TOML file of {', '.join(FIELDS)}.")
    checks.known_keywords(f"key of {name}:", given, FIELDS)
    return plain_settings({"channels": 1, "max_rate": None, **given})


def check_settings(sources: int, channels: Any, max_rate: Any, actions: Any) -> tuple[int, float | None]:
    """The number of channels that can be used, and the budget."""
    channels = min(checks.whole("channels", channels, 1), sources)
    if (
        checks.one_of("kind of actions", actions, ("subsets", "priorities")) == "subsets"
        and count_subsets(sources, channels) > MOST_SUBSETS
    ):
        raise ValueError(
            f"{sources} sources on {channels} channels have more than {MOST_SUBSETS:,} subsets, which is the limit for "
            'discrete actions. Pass actions="priorities".'
        )
    if max_rate is not None and checks.positive("max_rate", max_rate) < LEAST_RATE:
        raise ValueError(
            f"max_rate must be at least {LEAST_RATE:g} samples a slot, got {max_rate:g}. Use longer slots."
        )
    return channels, None if max_rate is None else float(max_rate)
