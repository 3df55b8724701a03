"""The leaderboards and the README's table of results, from the shipped reference runs."""

from functools import cache

from timely_env.builtin.references import BASELINES
from timely_env.experiments.benchmark import references, summary
from timely_env.experiments.benchmark.online import standings
from timely_env.experiments.benchmark.protocol import protocol_table
from timely_env.experiments.benchmark.report.tables import Budget, Table, memory_tables, score_grid, tier_table
from timely_env.tasks.registry import short_name

from .markdown import code, table

ByTask = dict[str, list[summary.Entry]]
LEARNERS_PER_TABLE = 4


def ranking(protocol: str, detail: str = "") -> str:
    """Each tier's ranking. With the detail `by-task`, its learners' scores on each task follow."""
    by_task, parts = _shipped(protocol), []
    budget = Budget(protocol_table(protocol).get("early_steps"))
    for tier, tasks in summary.tiers(by_task).items():
        ranked = tier_table(tier, by_task, tasks, budget)
        parts += [f"### {ranked.title}", _markdown(ranked)]
        if detail == "by-task":
            agents = list(dict.fromkeys(entry.names[0] for task in tasks for entry in by_task[task] if entry.is_agent))
            for first in range(0, len(agents), LEARNERS_PER_TABLE):
                parts.append(_markdown(score_grid(by_task, tasks, agents[first : first + LEARNERS_PER_TABLE])))
    return "\n\n".join([*parts, _made_with(by_task)])


def memory(protocol: str) -> str:
    """What each learner loses on `Fading` for want of the belief."""
    return "\n\n".join(map(_markdown, memory_tables(_shipped(protocol))))


def baselines(protocol: str) -> str:
    """The baselines' scores on the tasks of each tier."""
    by_task, names = _shipped(protocol), [name for name in BASELINES if name not in ("floor", "optimal")]
    names.sort(key=lambda name: name == "tuned-index")  # it comes last in every tier
    grids = [score_grid(by_task, tasks, names) for tasks in summary.tiers(by_task).values()]
    plain = [grid._replace(rows=[[cell.partition(" [")[0] for cell in row] for row in grid.rows]) for grid in grids]
    return "\n\n".join(map(_markdown, plain))


def online(protocol: str) -> str:
    """The learners' ranking on each online task, without the report's last column."""
    ranked = standings.standings(references.references(protocol))
    return "\n\n".join(
        f"**{short_name(title)}**\n\n" + table(headers[:-1], [row[:-1] for row in rows], left=1)
        for title, headers, rows in (standings.task_table(*pair) for pair in ranked.items())
    )


def offline(protocol: str) -> str:
    """On each task and each behaviour's data, the behaviour's own score and each learner's."""
    agents, rows = protocol_table(protocol)["agents"], []
    for task, entries in _shipped(protocol).items():
        runs = {
            (run["behaviour"], run["policy"]): one for one in entries if (run := one.records[0]["run"]).get("behaviour")
        }
        for behaviour in dict.fromkeys(behaviour for behaviour, _ in runs):
            own = [runs[behaviour, agent] for agent in agents]
            scores = [own[0].mean("behaviour_score"), *(one.score.value for one in own if one.score)]
            rows.append([code(short_name(task)), code(behaviour), *(f"{round(one, 2) + 0.0:.2f}" for one in scores)])
    return table(["task", "data", "the behaviour", *map(code, agents)], rows, left=2)


def tiers() -> str:
    """The README's results, with a row for each tier. The worst task's score follows each mean."""
    short, long, rows = _shipped("100k-v2"), _shipped("3m-v2"), []
    for tier, tasks in summary.tiers(long).items():
        first, second = ({line[0]: line for line in summary.standings(one, tasks)} for one in (short, long))
        rules = [name for name in second if name in BASELINES and name != "optimal"]
        rule = rules[0]  # the standings have the best first
        lines = [first["ppo"], first["ppo-stock"], second["ppo"], second["ppo-stock"], second[rule]]
        cells = [f"{overall.value:.2f} ({summary.worst(own)[1]:.2f})" for _, own, overall in lines]
        rows.append([tier, str(len(tasks)), *cells[:-1], f"{cells[-1]}, `{rule}`"])
    headers = ["tier", "tasks", "`ppo`, 100k", "`ppo-stock`, 100k", "`ppo`, 3M", "`ppo-stock`, 3M", "best baseline"]
    return table(headers, rows, left=1)


@cache
def _shipped(protocol: str) -> ByTask:
    """A protocol's reference runs, ranked as it ranks them."""
    ranked_by = summary.CONSTRAINED if protocol_table(protocol).get("constrained") else summary.PRICED
    return summary.entries(references.references(protocol), ranked_by)


def _made_with(by_task: ByTask) -> str:
    """Every version of each library that a run was made with."""
    versions = [record["versions"] for entries in by_task.values() for entry in entries for record in entry.records]
    numbers = {name: sorted({one[name] for one in versions}) for name in versions[0] if name != "timely-env"}
    return "Made with " + ", ".join(f"{name} {' or '.join(own)}" for name, own in numbers.items()) + "."


def _markdown(report: Table) -> str:
    """One of the report's tables, without its title."""
    return table(report.headers, report.rows, left=1)
