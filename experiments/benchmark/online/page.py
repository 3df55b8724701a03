"""Writes an online benchmark's report, and its tables as CSV and LaTeX."""

import math
from typing import Any

from timely_env.baselines.online.evaluation import INFORMED
from timely_env.experiments.benchmark import caveats, manifests
from timely_env.experiments.benchmark.folder import Store
from timely_env.experiments.benchmark.online.plots import overview
from timely_env.experiments.benchmark.online.rows import LIFETIME_COLUMNS, lifetime_rows, run_row
from timely_env.experiments.benchmark.online.standings import Standing, standings, task_table, with_references
from timely_env.experiments.benchmark.report.html import write_page, write_picture
from timely_env.experiments.benchmark.report.paper_table import Cell, Row, paper_table
from timely_env.experiments.benchmark.report.tables import Report
from timely_env.experiments.benchmark.summary import Estimate
from timely_env.experiments.output.formats import to_csv, to_latex
from timely_env.tasks.registry import short_name
from timely_env.utils.files import write_whole


def write_online_report(store: Store) -> Report:
    """Rebuild `report.html`, `plots/` and the tables from the records."""
    folder, manifest, records = store.folder, store.manifest(), caveats.with_failures(store)
    by_task = standings(with_references(manifest, records))
    tables = [task_table(task, ranked) for task, ranked in by_task.items()]

    runs = [run_row(record) for record in records]
    lifetimes = [list(row.values()) for record in caveats.finished(records) for row in lifetime_rows(record)]
    pooled = [
        [
            task,
            one.name,
            steps,
            *_cells(score, one.result.intervals[steps], one.result.regrets[steps], one.result.lifetimes),
            len(one.records) - len(caveats.finished(one.records)),
            "; ".join(caveats.caveats(one.records)),
        ]
        for task, ranked in by_task.items()
        for one in ranked
        for steps, score in one.result.scores.items()
    ]
    columns = ["score", "score_low", "score_high", "regret", "lifetimes"]
    write_whole(folder / "results.csv", to_csv(list(runs[0]) if runs else [], [list(run.values()) for run in runs]))
    write_whole(folder / "lifetimes.csv", to_csv(LIFETIME_COLUMNS, lifetimes))
    write_whole(
        folder / "leaderboard.csv", to_csv(["task", "policy", "steps", *columns, "failed_runs", "caveats"], pooled)
    )
    write_whole(folder / "leaderboard.tex", to_latex(tables))
    what = "The online score over all lifetimes, on which the floor is 0 and the optimum 1, above its 95% interval."
    rows = [Row(short_name(task), _paper_cells(ranked)) for task, ranked in by_task.items()]
    write_whole(folder / "table.tex", paper_table([rows], what, manifest, len(manifest["runs"]) - len(records)))
    alt = "Each learner's cumulative regret and score against the steps"
    notes = manifests.edited_since(manifest, folder) + caveats.notes(records)
    write_page(
        store,
        records,
        "online.html.jinja",
        overview=by_task and write_picture(folder, "overview", overview(by_task), alt),
        tables=tables,
        warnings=notes,
    )
    return Report(tables, notes)


def _paper_cells(ranked: list[Standing]) -> dict[str, Cell]:
    """Those of the learners, without the two policies that know the link."""
    cells = {}
    for one in ranked:
        score, interval = one.result.score, one.result.interval or (math.nan, math.nan)
        if one.name not in INFORMED:
            cells[one.name] = Cell(None if score is None else Estimate(score, *interval), one.records)
    return cells


def _cells(score: Any, interval: Any, regret: float, lifetimes: int) -> list[Any]:
    return [score, *(interval or (None, None)), regret, lifetimes]
