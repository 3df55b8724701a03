"""Writing the report's files."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from timely_env.experiments.benchmark import summary
from timely_env.experiments.benchmark.protocol import left_out
from timely_env.experiments.benchmark.report.plots import task_plots
from timely_env.experiments.benchmark.report.tables import memory_tables, task_table, tier_table
from timely_env.experiments.benchmark.store import Store
from timely_env.experiments.output.formats import to_csv, to_latex
from timely_env.experiments.output.plotting import to_png
from timely_env.files import write_whole
from timely_env.model.system import System
from timely_env.tasks import short_name, task_id

_FIELDS = ("task", "policy", "seed", "steps", "mse", "rate", "within_budget", "regret", "score")


def write_report(store: Store) -> None:
    """Rebuild `report.html`, `plots/`, and the CSV and LaTeX tables from the records."""
    folder, manifest, records = store.folder, store.manifest(), store.records()
    by_task = summary.entries(records)
    tiers = summary.tiers(by_task)
    boards = [tier_table(tier, by_task, tasks) for tier, tasks in tiers.items()] + memory_tables(by_task)
    sections = []
    for task, entries in by_task.items():
        name, pictures = short_name(task_id(task)), []
        for kind, figure in task_plots(entries).items():
            png = to_png(figure)
            write_whole(folder / "plots" / f"{name}-{kind}.png", png)
            pictures.append((f"Plot of {kind} on {name}", base64.b64encode(png).decode()))
        sections.append({"name": name, "table": task_table(entries), "pictures": pictures})

    write_whole(folder / "results.csv", _runs_csv(records))
    write_whole(folder / "leaderboard.csv", _leaderboard_csv(by_task, tiers))
    tables = [*boards, *(task_table(entries) for entries in by_task.values())]
    write_whole(folder / "leaderboard.tex", "\n".join(["% Needs booktabs.", *(to_latex(*table) for table in tables)]))
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    page = pages.get_template("report.html.jinja").render(
        protocol=manifest,
        system=System(**manifest["keywords"]["system"]) if manifest["keywords"] else None,
        boards=[board for board in boards if board.rows],
        sections=sections,
        notes=left_out(manifest["tasks"], manifest["steps"]),
        unfinished=store.unfinished(),
        versions=sorted({f"{name} {number}" for record in records for name, number in record["versions"].items()}),
    )
    write_whole(folder / "report.html", page)


def _runs_csv(records: Sequence[summary.Record]) -> str:
    rows = [
        [*(row[key] for key in _FIELDS), *(row["interval"] or (None, None)), row["exact"]]
        for row in map(summary.row, records)
    ]
    return to_csv([*_FIELDS, "score_low", "score_high", "exact"], rows)


def _leaderboard_csv(by_task: dict[str, list[summary.Entry]], tiers: dict[str, list[str]]) -> str:
    rows: list[list[Any]] = []
    for tier, tasks in tiers.items():
        for name, own, overall in summary.standings(by_task, tasks):
            rows.append([tier, "all", name, sum(len(entry.records) for entry in own), *overall])
        for entry in (entry for task in tasks for entry in by_task[task]):
            rows += [
                [tier, entry.task, name, len(entry.records), *(entry.score or (None,) * 3)] for name in entry.names
            ]
    return to_csv(["tier", "task", "policy", "runs", "iqm_score", "low", "high"], rows)
