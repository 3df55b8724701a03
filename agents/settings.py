"""The agents' settings, which are data in `settings.toml`."""

import tomllib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from timely_env import checks
from timely_env.dynamics import Dynamics
from timely_env.problem import Problem
from timely_env.tasks import short_name

AGENTS = ("ppo", "ppo-dual", "ppo-default", "ppo-memory", "sac", "td3", "robbins-monro")


@cache
def _tables() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("settings.toml").read_text(encoding="utf-8"))


def settings_for(agent: str, task: str, problem: Problem) -> dict[str, Any]:
    """An agent's table, on top of the one that it is `like`, with each sub-table that applies laid over it."""
    table = _tables()[checks.one_of("agent", agent, AGENTS)]
    settings = settings_for(table["like"], task, problem) if "like" in table else {}
    blind = [] if problem.system.feedback else ["blind", f"blind-{problem.dynamics.name}"]
    cases = [problem.dynamics.name, *blind, short_name(task)]
    for layer in (table, *(table.get(case, {}) for case in cases)):
        settings |= {key: value for key, value in layer.items() if not isinstance(value, dict) and key != "like"}
    return settings


def can_play(agent: str, dynamics: Dynamics) -> bool:
    """A threshold picks no process, and a memory of the link needs to be shown each sample's fate."""
    return {"robbins-monro": not dynamics.picks_process, "ppo-memory": dynamics.has_link_states}.get(agent, True)


def misfit(agent: str, kinds: Sequence[Dynamics]) -> ValueError:
    """The refusal of an agent that can play none of these dynamics."""
    why = "cannot pick a process" if agent == "robbins-monro" else "is for the tasks of the memory tier"
    others = [other for other in AGENTS if any(can_play(other, dynamics) for dynamics in kinds)]
    return ValueError(f"agent {agent} {why}. Choose another task, or one of: {', '.join(others)}.")
