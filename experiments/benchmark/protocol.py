"""A benchmark's protocol, and the runs that it asks for."""

import dataclasses
import hashlib
import json
import re
import tomllib
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from timely_env.agents.settings import AGENTS, can_play, cannot_play, online_settings, settings_for
from timely_env.agents.training import MAX_STEPS, MIN_STEPS
from timely_env.baselines.online.evaluation import INFORMED, LEARNERS, MAX_LIFETIME_STEPS
from timely_env.builtin.catalog import TASKS, task_like
from timely_env.builtin.references import BASELINES
from timely_env.model.system import System
from timely_env.tasks.registry import (
    any_problem,
    file_stem,
    is_online,
    make_problem,
    online_task_id,
    short_name,
    task_id,
)
from timely_env.utils import checks

PROTOCOLS = tomllib.loads(Path(__file__).with_name("protocols.toml").read_text(encoding="utf-8"))
#: Training seeds count up from 0, and must stay below the seeds kept for tuning.
MAX_SEEDS = 1000
DEFAULT = "tour-v2"


@dataclass(frozen=True)
class Run:
    """One policy on one task. A baseline has no `seed`, `steps` or `settings`. All of it is JSON data."""

    task: str
    policy: str
    keywords: dict[str, Any]
    scoring: dict[str, int]
    seed: int | None = None
    steps: int | None = None
    settings: dict[str, Any] | None = None

    @property
    def name(self) -> str:
        """A name that is this run's alone in its benchmark, and is safe as a file name."""
        policy = re.sub(r"[^a-z0-9-]+", "-", self.policy.lower())[:60]
        if policy != self.policy:
            policy += "-" + _digest(self.policy)
        return f"{file_stem(self.task)}_{policy}" + ("" if self.seed is None else f"_seed{self.seed}")


@dataclass(frozen=True)
class Protocol:
    """What to train and score. `steps` has each agent's budget, and `keywords` go to every task.

    `beside` names the protocol whose reference runs these runs can be ranked with. `without` has the baselines
    that it leaves out. With `constrained`, runs are ranked by the constrained score and Timely's learners meet the
    budget. Without, they are ranked by the priced score.
    """

    name: str
    tasks: list[str]
    steps: dict[str, int]
    seeds: list[int]
    scoring: dict[str, int]
    keywords: dict[str, Any]
    beside: str | None = None
    without: Sequence[str] = ()
    constrained: bool = False

    def runs(self) -> list[Run]:
        """Every run, a task at a time, so that a worker can reuse the task's reference runs."""
        runs = []
        for task in self.tasks:
            problem = make_problem(task, self.keywords)
            base = Run(task, "", self.keywords, self.scoring)
            for agent, steps in self.steps.items():
                if can_play(agent, problem):
                    meet = None if self.constrained else False
                    settings = None if is_own(agent) else settings_for(agent, task, problem, meet) | {"steps": steps}
                    fields: dict[str, Any] = {"policy": agent, "steps": steps, "settings": settings}
                    runs += [dataclasses.replace(base, seed=seed, **fields) for seed in self.seeds]
            runs += [
                dataclasses.replace(base, policy=name) for name in problem.references.names if name not in self.without
            ]
        return runs

    def default_folder(self) -> Path:
        """A folder of its own for each set of settings, so that the same command resumes."""
        return Path("results") / f"{self.name}-{_digest([dataclasses.asdict(run) for run in self.runs()])}"


class OnlineProtocol(Protocol):
    """A protocol of the online tier. `steps` are those of a lifetime, and a run is the lifetimes of one seed."""

    def runs(self) -> list[Run]:
        """Every run, a seed at a time, so that a worker can reuse the solutions of its links."""
        learners = self.steps | dict.fromkeys(INFORMED, max(self.steps.values()))
        return [
            Run(
                task,
                name,
                self.keywords,
                self.scoring,
                seed,
                steps,
                online_settings(name) if name in LEARNERS else None,
            )
            for task in self.tasks
            for seed in self.seeds
            for name, steps in learners.items()
        ]


def make_protocol(
    name: str = DEFAULT,
    tasks: Sequence[str] | None = None,
    agents: Sequence[str] | None = None,
    steps: int | None = None,
    seeds: int | None = None,
    system: System | None = None,
    functions: Container[str] = (),
) -> Protocol:
    """A named protocol. With any change, its name is `custom`, so that it is not cited as the original.

    Where budgets are equal, other agents are no change: the protocol is there to take them. `functions` has the
    names of those that are given as Python functions.
    """
    table = protocol_table(name)
    equal = table.get("equal", False)
    if steps is None and equal:
        steps = table["steps"]
    comparable = equal and steps == table["steps"] and system is None
    changed = bool(tasks) or seeds is not None or (not comparable if equal else bool(agents) or steps is not None)
    shared: dict[str, Any] = {
        "name": "custom" if changed else name,
        "seeds": table["seeds"] if seeds is None else list(range(checks.whole("seeds", seeds, 1, MAX_SEEDS))),
        "keywords": {} if system is None else {"system": system.to_dict()},
        "beside": name if comparable else None,
        "constrained": table.get("constrained", False),
    }
    if "lifetimes" in table:
        return _online_protocol(table, tasks, agents, steps, functions, shared)
    if system is not None and not tasks:
        tasks = [task_like(system, dynamics) for dynamics in (["bursty"] if system.link else ["renewal", "timeline"])]
    chosen = list(dict.fromkeys(map(task_id, tasks or table["tasks"])))
    for agent in agents or ():
        if ":" not in agent and agent not in functions:
            checks.one_of("agent", agent, AGENTS)
    budgets = {agent: _budget(agent, table["steps"], steps) for agent in agents or table["agents"]}
    kinds = [make_problem(task, {}) for task in chosen]
    if not any(can_play(agent, dynamics) for agent in budgets for dynamics in kinds):
        raise cannot_play(next(iter(budgets)), kinds)
    scoring = {key: table[key] for key in ("scoring_seed", "scoring_steps", "curve_seed", "curve_steps")}
    return Protocol(tasks=chosen, steps=budgets, scoring=scoring, without=table["without"], **shared)


def _online_protocol(
    table: dict[str, Any],
    tasks: Sequence[str] | None,
    agents: Sequence[str] | None,
    steps: Any,
    functions: Container[str],
    shared: dict[str, Any],
) -> OnlineProtocol:
    chosen = list(dict.fromkeys(map(online_task_id, tasks or table["tasks"])))
    for task in chosen:
        any_problem(task, shared["keywords"])  # a system that it refuses is refused before any work
    for agent in agents or ():
        if ":" not in agent and agent not in functions:
            checks.one_of("online learner", agent, LEARNERS)
    return OnlineProtocol(
        tasks=chosen,
        steps=dict.fromkeys(agents or table["agents"], checks.whole("steps", steps, 1, MAX_LIFETIME_STEPS)),
        scoring={key: table[key] for key in ("scoring_seed", "lifetimes")},
        **shared,
    )


def protocol_table(name: str) -> dict[str, Any]:
    """A protocol's data, on top of that of the one that it is `like`."""
    table = PROTOCOLS[checks.one_of("protocol", name, PROTOCOLS)]
    found = (protocol_table(table["like"]) if "like" in table else {}) | table
    tasks = found["tasks"] + table.get("more_tasks", [])
    return found | {"tasks": [task for task in tasks if task not in table.get("fewer_tasks", [])]}


def is_own(agent: str) -> bool:
    """Whether the agent is a user's own."""
    return all(agent not in names for names in (AGENTS, BASELINES, LEARNERS))


def _budget(agent: str, most: int, asked: int | None) -> int:
    if not is_own(agent):
        task = next(iter(TASKS))
        most = min(most, settings_for(agent, task, make_problem(task, {}))["steps"])
    return most if asked is None else checks.whole("steps", asked, MIN_STEPS, MAX_STEPS)


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:8]


def left_out(tasks: Sequence[str], agents: Iterable[str]) -> list[str]:
    """A note for each agent that does not fit some of the tasks."""
    notes = []
    for agent in agents:
        if unfit := [
            short_name(task) for task in tasks if not is_online(task) and not can_play(agent, make_problem(task, {}))
        ]:
            where = ", ".join(unfit) if len(unfit) <= 4 else f"{len(unfit)} tasks"
            notes.append(f"{agent} is left out of {where}, whose actions or observations it does not fit.")
    return notes
