"""The docs' tables of what Timely offers: task ids, keywords, spaces, baselines and protocols."""

import inspect
from collections.abc import Mapping
from typing import Any

from gymnasium.spaces import Box

from timely_env.agents.setting_types import SETTINGS
from timely_env.builtin.catalog import TASKS
from timely_env.experiments.benchmark.protocol import DEFAULT, PROTOCOLS, protocol_table
from timely_env.model.system import FIELDS
from timely_env.online.catalog import ONLINE_TASKS
from timely_env.slotted.baselines import INDICES
from timely_env.slotted.catalog import SLOTTED_TASKS
from timely_env.slotted.model import Slotted
from timely_env.tasks.registry import make_problem, short_name

from . import api
from .markdown import code, table

#: The page of each family of tasks, where it is not named for the family's dynamics.
PAGES = {"bursty": "memory"}


def family(page: str) -> list[str]:
    """The ids of the tasks that a page describes."""
    return list(SLOTTED_TASKS) if page == "slotted" else [task for task in TASKS if _page(task) == page]


def _page(task: str) -> str:
    return PAGES.get(TASKS[task].dynamics.name, TASKS[task].dynamics.name)


def ids() -> str:
    """Every task id, with its tier and its page."""
    rows = []
    for task, entry in TASKS.items():
        budget = entry.system.max_rate if make_problem(task, {}).can_overspend else "never binds"
        facts = map(_shown, (entry.tier, entry.system.processes, entry.system.feedback, budget))
        rows.append([f"[`{task}`]({_page(task)}.md)", *facts])
    for task, own in SLOTTED_TASKS.items():
        rows.append(
            [f"[`{task}`](slotted.md)", *map(_shown, ("slotted", len(own["sources"]), True, own["max_rate"] or "none"))]
        )
    for task, (known, _) in ONLINE_TASKS.items():
        facts = map(_shown, ("online", known.processes, known.feedback, known.max_rate or "none"))
        rows.append([f"[`{task}`](online.md)", *facts])
    return table(["id", "tier", "processes", "feedback", "budget"], rows)


def keywords() -> str:
    """The keywords of `gym.make`, as the docstrings of `System` and of the environment describe them."""
    meanings = api.arguments("System") | api.arguments("env.TimelyEnv")
    shown = [[code(name), text] for name, text in meanings.items() if name not in ("task", "**keywords")]
    return table(["keyword", "meaning"], shown)


def settings(page: str) -> str:
    """The value of each keyword on each task of a family. Those that the tasks share stand above the table."""
    systems = {task: TASKS[task].system.to_dict() for task in family(page)}
    values = {name: [system.get(name) for system in systems.values()] for name in FIELDS}
    if any(values["link"]):  # each state of the link has its own
        del values["erasure"]
    shared = {name: own[0] for name, own in values.items() if all(value == own[0] for value in own)}
    varied = [name for name in values if name not in shared]
    rows = [[code(short_name(task)), *(_shown(system[name]) for name in varied)] for task, system in systems.items()]
    common = ", ".join(f"`{name}` {_shown(value)}" for name, value in shared.items() if value is not None)
    return f"All have {common}. They differ in these:\n\n" + table(["task", *map(code, varied)], rows)


def agent_settings() -> str:
    """The settings that `train` takes."""
    rows = [[code(name), setting.meaning, setting.values.words] for name, setting in SETTINGS.items()]
    return table(["setting", "meaning", "values"], rows, left=3)


def _shown(value: Any) -> str:
    """A keyword's value in words."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        return ", ".join(_shown(part) if key == "law" else f"`{key}` {_shown(part)}" for key, part in value.items())
    if isinstance(value, list) and isinstance(value[0], Mapping):
        return "; ".join(f"state {place}: {_shown(state)}" for place, state in enumerate(value))
    if isinstance(value, list):
        return f"({', '.join(map(_shown, value))})" if len(value) > 1 else _shown(value[0])
    return f"{value:g}" if isinstance(value, float) else str(value)


def spaces(page: str) -> str:
    """The spaces of a family's tasks, and the wait that their largest action asks for."""
    problems = {task: make_problem(task, {}) for task in family(page)}
    headers = ["task", "observation space", "action space"]
    rows = [
        [code(short_name(task)), _space(one.observation_space()), _space(one.action_space())]
        for task, one in problems.items()
    ]
    if page != "slotted":
        headers.append(
            "`max_wait`" if all(isinstance(one.action_space(), Box) for one in problems.values()) else "`tick`"
        )
        rows = [[*row, f"{one.max_wait:.4g}"] for row, one in zip(rows, problems.values(), strict=True)]
    return table(headers, rows, left=3)


def _space(space: Any) -> str:
    return code(f"Box({space.low[0]:g}, {space.high[0]:g}, {space.shape})" if isinstance(space, Box) else space)


def baselines(page: str) -> str:
    """The baselines of a family, each with the first paragraph of the docstring of what makes it."""
    slotted = {"floor": Slotted.floor, **INDICES, "optimal": Slotted.optimal}
    makers = slotted if page == "slotted" else TASKS[family(page)[0]].solver.baselines
    texts = {name: inspect.getdoc(make) or "" for name, make in makers.items()}
    return table(["name", "policy"], [[code(name), text.partition("\n\n")[0]] for name, text in texts.items()])


def protocols() -> str:
    """Every protocol. A name that only stands for another is left out."""
    rows = []
    for name in sorted(PROTOCOLS, key=lambda name: not protocol_table(name).get("constrained")):
        if set(PROTOCOLS[name]) != {"like"}:
            own = protocol_table(name)
            rows.append(
                [
                    code(name) + " (the default)" * (name == DEFAULT),
                    code(*own["agents"]),
                    "online" if "lifetimes" in own else "constrained" if own.get("constrained") else "priced",
                    str(len(own["tasks"])),
                    f"{own['lifetimes']} lifetimes of {own['steps']:,}" if "lifetimes" in own else f"{own['steps']:,}",
                    str(len(own["seeds"])),
                ]
            )
    return table(["name", "learners", "score", "tasks", "steps a run", "seeds"], rows, left=3)
