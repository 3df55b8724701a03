"""Writing the report's files."""

import functools
import textwrap
from typing import Any

import matplotlib

from timely_env.experiments.benchmark import caveats, summary
from timely_env.experiments.benchmark.folder import Store
from timely_env.experiments.benchmark.report.html import write_page, write_picture
from timely_env.experiments.benchmark.report.loading import view_of
from timely_env.experiments.benchmark.report.paper_table import Cell, Row, paper_table
from timely_env.experiments.benchmark.report.plots import overview_plot, profile_plots, task_plots
from timely_env.experiments.benchmark.report.tables import NAMES, Report, task_table
from timely_env.experiments.benchmark.training import left_out
from timely_env.experiments.output.formats import to_csv, to_latex
from timely_env.experiments.output.plotting import PAPER_STYLE
from timely_env.experiments.output.regret_plot import draw_regret
from timely_env.tasks.registry import SHIPPED, file_stem, short_name
from timely_env.utils.files import write_whole


@matplotlib.rc_context(PAPER_STYLE)
def write_report(store: Store) -> Report:
    """Rebuild `report.html`, `plots/`, and the CSV and LaTeX tables from the records."""
    folder, view = store.folder, view_of(store)
    manifest, records, by_task = view.manifest, view.records, view.by_task
    tiers, boards = summary.tiers(by_task), view.boards()

    picture = functools.partial(write_picture, folder)
    sections = []
    for task, entries in by_task.items():
        name = file_stem(task)
        plots = task_plots(entries).items()
        pictures = [picture(f"{name}-{kind}", figure, f"Plot of {kind} on {name}") for kind, figure in plots]
        losses = [
            picture(f"{name}-regret-{place}", draw_regret(regions, _losses_title(entry)), "Regret by region")
            for place, entry in enumerate(entries)
            if (regions := entry.records[0].get("regions"))
        ]
        sections.append({"name": name, "table": task_table(entries), "pictures": pictures, "losses": losses})
    profiles = [
        picture(f"{tier.replace(' ', '-')}-profiles", figure, f"Performance profiles of the {tier} tier")
        for tier, figure in profile_plots(by_task).items()
    ]

    overview = overview_plot(by_task)
    ranked_by = summary.CONSTRAINED if manifest["constrained"] else summary.PRICED
    runs = [summary.csv_row(record, view.budget, ranked_by) for record in records]
    write_whole(folder / "results.csv", to_csv(list(runs[0]) if runs else [], [list(run.values()) for run in runs]))
    write_whole(folder / "leaderboard.csv", _leaderboard_csv(by_task, tiers))
    tables = [*boards, *(task_table(entries) for entries in by_task.values())]
    write_whole(folder / "leaderboard.tex", to_latex(tables))
    what = (
        f"The {NAMES[ranked_by]} score, on which the floor is 0 and the optimum or best known policy 1: the "
        "interquartile mean (IQM) over seeds, above its 95% bootstrap interval."
    )
    not_run = len(manifest["runs"]) - len(records)
    write_whole(folder / "table.tex", paper_table(_paper_rows(by_task), what, manifest, not_run))
    write_page(
        store,
        records,
        "report.html.jinja",
        overview=overview and picture("overview", overview, "Each policy's constrained score on each task"),
        boards=boards,
        profiles=profiles,
        warnings=view.notes,
        sections=sections,
        notes=left_out([task for task in manifest["tasks"] if task in SHIPPED], manifest["steps"]),
    )
    return Report([*tables[len(boards) :], *view.boards(1 if view.budget else 2)], view.notes)


def _losses_title(entry: summary.Entry) -> str:
    return textwrap.fill(f"Where {entry.names[0][:60]}{caveats.marks(entry.records[:1])} loses", 90)


def _paper_rows(by_task: dict[str, list[summary.Entry]]) -> list[list[Row]]:
    """For each tier, the agents' scores on its tasks, and then over all of them."""
    groups = []
    for tier, tasks in summary.tiers(by_task).items():
        rows = [
            Row(short_name(task), {one.names[0]: Cell(one.score, one.records) for one in by_task[task] if one.is_agent})
            for task in tasks
        ]
        overall = {
            name: Cell(score, [record for entry in own for record in entry.records])
            for name, own, score in summary.standings(by_task, tasks)
            if own[0].is_agent
        }
        groups.append([*rows, Row(f"{tier.capitalize()} tier (IQM)", overall)] if len(tasks) > 1 else rows)
    return groups


def _leaderboard_csv(by_task: dict[str, list[summary.Entry]], tiers: dict[str, list[str]]) -> str:
    """`iqm_score` is the priced score under every protocol. The rows are in the order of the protocol's ranking."""

    def cells(own: list[summary.Entry]) -> list[Any]:
        strata = [entry.records for entry in own]
        estimates = (summary.iqm_interval(strata, field) for field in (summary.PRICED, summary.CONSTRAINED))
        scores = [part for estimate in estimates for part in estimate or (None,) * 3]
        runs = [record for stratum in strata for record in stratum]
        worst = summary.worst(own) if own[0].score else (None, None)
        failed = len(runs) - len(caveats.finished(runs))
        return [len(runs), *scores, own[0].ranked_by, *worst, failed, "; ".join(caveats.caveats(runs))]

    rows: list[list[Any]] = []
    for tier, tasks in tiers.items():
        rows += [[tier, "all", name, *cells(own)] for name, own, _ in summary.standings(by_task, tasks)]
        rows += [
            [tier, task, name, *cells([entry])] for task in tasks for entry in by_task[task] for name in entry.names
        ]
    constrained = ["iqm_constrained_score", "constrained_low", "constrained_high"]
    later = ["ranked_by", "worst_task", "worst_task_iqm", "failed_runs", "caveats"]
    return to_csv(["tier", "task", "policy", "runs", "iqm_score", "low", "high", *constrained, *later], rows)
