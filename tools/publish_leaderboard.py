"""Ships benchmark folders' runs as reference runs, and rebuilds the leaderboards and the README's table from them.

Usage: python tools/publish_leaderboard.py [FOLDER...]    (of a protocol that ships references, or of standard)
"""

import json
import re
import sys
from collections import Counter
from pathlib import Path

from timely_env.builtin.references import BASELINES
from timely_env.experiments.benchmark import references, summary
from timely_env.experiments.benchmark.folder import Store
from timely_env.experiments.benchmark.online import plots as online_plots
from timely_env.experiments.benchmark.online import standings as online
from timely_env.experiments.benchmark.protocol import PROTOCOLS, is_own, protocol_table
from timely_env.experiments.benchmark.report import plots
from timely_env.experiments.benchmark.report.tables import (
    Budget,
    Table,
    memory_tables,
    score_grid,
    tier_table,
)
from timely_env.experiments.output.plotting import new_figure, to_png
from timely_env.tasks.registry import short_name
from timely_env.utils.files import write_whole

ROOT = Path(__file__).parents[1]
ByTask = dict[str, list[summary.Entry]]
#: `ppo` elsewhere. Always the first seed, never the best, so that a shipped policy's score is not picked for its luck.
SHIPPED = {"Fading-v0": "ppo-memory"}


def markdown(table: Table) -> str:
    """The table without its title."""
    rule = [":--", *["--:"] * (len(table.headers) - 1)]
    return "\n".join("| " + " | ".join(row) + " |" for row in (table.headers, rule, *table.rows))


def fill(page: str, text: str, mark: str = "generated") -> None:
    """Replace what stands between two of a page's markers."""
    path = ROOT / page
    before, _, after = re.split(f"<!-- /?{mark} -->", path.read_text(encoding="utf-8"))
    path.write_text(f"{before}<!-- {mark} -->\n{text}\n<!-- /{mark} -->{after}", encoding="utf-8")


def made_with(by_task: ByTask) -> str:
    """Every version of each library that a run was made with."""
    versions = [record["versions"] for entries in by_task.values() for entry in entries for record in entry.records]
    numbers = {name: sorted({one[name] for one in versions}) for name in versions[0] if name != "timely-env"}
    return "Made with " + ", ".join(f"{name} {' or '.join(own)}" for name, own in numbers.items()) + "."


def shipped(protocol: str) -> ByTask:
    """A protocol's reference runs, ranked as it ranks them."""
    ranked_by = summary.CONSTRAINED if protocol_table(protocol).get("constrained") else summary.PRICED
    return summary.entries(references.references(protocol), ranked_by)


def by_tier(by_task: ByTask, budget: Budget | None, level: str, by_tasks: bool = True) -> str:
    """Each tier's ranking, and its learners' scores by task."""
    parts = []
    for tier, tasks in summary.tiers(by_task).items():
        ranking = tier_table(tier, by_task, tasks, budget)
        agents = list(dict.fromkeys(entry.names[0] for task in tasks for entry in by_task[task] if entry.is_agent))
        parts += [f"{level} {ranking.title}", markdown(ranking)]
        groups = [agents[first : first + 4] for first in range(0, len(agents), 4)] if by_tasks else []
        parts += [markdown(score_grid(by_task, tasks, group)) for group in groups]
    return "\n\n".join([*parts, made_with(by_task)])


def price_of_memory(by_task: ByTask) -> str:
    """What each learner loses on `Fading` for want of the belief."""
    return "\n\n".join(map(markdown, memory_tables(by_task)))


def baselines(by_task: ByTask) -> str:
    """The baselines' scores on the tasks of each tier."""
    names = [name for name in BASELINES if name not in ("floor", "optimal")]
    grids = [score_grid(by_task, tasks, names) for tasks in summary.tiers(by_task).values()]
    plain = [grid._replace(rows=[[cell.partition(" [")[0] for cell in row] for row in grid.rows]) for grid in grids]
    return "\n\n".join(map(markdown, plain))


def headline() -> Table:
    """A row for each tier."""
    short, long, rows = shipped("100k-v2"), shipped("3m-v2"), []
    for tier, tasks in summary.tiers(long).items():
        first, second = ({name: own for name, _, own in summary.standings(one, tasks)} for one in (short, long))
        rule = max((name for name in second if name in BASELINES and name != "optimal"), key=lambda name: second[name])
        cells = [first["ppo"], first["ppo-stock"], second["ppo"], second["ppo-stock"], second[rule]]
        rows.append([tier, str(len(tasks)), *(f"{cell.value:.2f}" for cell in cells)])
        rows[-1][-1] += f" (`{rule}`)"
    headers = ["tier", "tasks", "`ppo`, 100k", "`ppo-stock`, 100k", "`ppo`, 3M", "`ppo-stock`, 3M", "best baseline"]
    return Table("", headers, rows)


def draw(by_task: ByTask) -> None:
    """The README's picture, and that of the scheduling page."""

    def only(task: str, *names: str) -> list[summary.Entry]:
        return [entry for name in names for entry in by_task[f"Timely/{task}-v0"] if name in entry.names]

    figure, (waits, curves) = new_figure(1, 2)
    plots.draw_waits(waits, only("RenewalMAFBudget", "ppo", "optimal"))
    plots.draw_curves(curves, only("TimelineMAFBudget", "ppo", "ppo-default", "sac", "td3", "robbins-monro"))
    waits.set_title("RenewalMAFBudget: PPO finds the threshold")
    curves.set_title("TimelineMAFBudget: five agents")
    (ROOT / "docs/pictures/results.png").write_bytes(to_png(figure))

    tasks = ("Scheduling", "SchedulingBudget", "SchedulingBlind")
    figure, panels = new_figure(2, len(tasks), (3.3, 3.3))
    for panel, (name, task) in zip(panels, [(n, task) for n in ("ppo", "optimal") for task in tasks], strict=True):
        plots.draw_regions(panel, only(task, name)[0])
        panel.set_title(f"{task}: {name}")
    (ROOT / "docs/pictures/decisions.png").write_bytes(to_png(figure))


def draw_sensing(by_task: ByTask) -> None:
    """The regions of the sensing page."""
    figure, panels = new_figure(1, 4, (2.9, 3.1))
    shown = [(task, name) for task in ("SensingPair", "SensingBudget") for name in ("optimal", "ppo")]
    for panel, (task, name) in zip(panels, shown, strict=True):
        plots.draw_regions(panel, next(entry for entry in by_task[f"Timely/{task}-v0"] if name in entry.names))
        panel.set(title=f"{task}: {name}", xlabel="error of process 1")
    (ROOT / "docs/pictures/sensing.png").write_bytes(to_png(figure, dpi=95))


def ship(folder: Path) -> None:
    """Add a folder's runs to its protocol's references. They replace earlier runs of the same policy, task and seed."""
    store = Store(folder)
    name, records = store.manifest()["beside"], store.records()
    if store.manifest()["name"] in ("standard", "standard-v1") and not store.unfinished():
        fill("docs/leaderboard-standard.md", by_tier(summary.entries(records), None, "##"))
        return draw(summary.entries(records))
    if name not in PROTOCOLS:
        raise SystemExit(f"{folder} is not a run of a protocol to publish. Run `make leaderboard`.")

    def slot(record: summary.Record, *keys: str) -> str:
        return json.dumps([record["run"][key] for key in ("task", "policy", *keys)])

    counts = Counter(map(slot, records))
    whole = [  # an agent that lacks a seed on a task is left out there
        record
        for record in records
        if not is_own(record["run"]["policy"])
        and (record["run"]["seed"] is None or counts[slot(record)] == len(protocol_table(name)["seeds"]))
    ]
    merged = {slot(record, "seed"): record for record in (*references.own_file(name), *whole)}
    write_whole(references.FOLDER / f"{name}.json.gz", references.to_bytes(list(merged.values())))
    if name == "3m-v2" and store.manifest()["name"] == name and "ppo" in store.manifest()["steps"]:
        draw_sensing(summary.entries(records))
        for task in map(short_name, store.manifest()["tasks"]):
            if not (path := ROOT / "agents" / "pretrained" / f"{task}.npz").exists():  # a released one stays
                path.write_bytes((folder / "policies" / f"{task}_{SHIPPED.get(task, 'ppo')}_seed0.npz").read_bytes())


def write_pages() -> None:
    """Rebuild every table and picture that comes from the reference runs."""
    for size in ("100k", "3m"):
        budget = Budget(protocol_table(f"{size}-v2").get("early_steps"))
        fill("docs/leaderboard.md", by_tier(shipped(f"{size}-v2"), budget, "###"), f"{size}-v2")
        fill("docs/leaderboard-v1.md", by_tier(shipped(f"{size}-v1"), budget, "###", by_tasks=False), f"{size}-v1")
    fill("docs/leaderboard.md", price_of_memory(shipped("3m-v2")), "memory")
    fill("docs/leaderboard.md", baselines(shipped("3m-v2")), "baselines")
    fill("README.md", markdown(headline()))
    ranked = online.standings(references.references("online-v1"))
    tables = [online.task_table(*pair) for pair in ranked.items()]
    trimmed = [Table(short_name(title), heads[:-1], [row[:-1] for row in rows]) for title, heads, rows in tables]
    fill("docs/online.md", "\n\n".join(f"**{table.title}**\n\n{markdown(table)}" for table in trimmed), "online-v1")
    (ROOT / "docs/pictures/online.png").write_bytes(to_png(online_plots.overview(ranked), dpi=95))


if __name__ == "__main__":
    for given in sys.argv[1:]:
        ship(Path(given))
    write_pages()
