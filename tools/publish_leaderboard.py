"""From a finished benchmark to the shipped policies, the docs' leaderboard and the README's table.

Usage: python tools/publish_leaderboard.py results/standard    (or results/memory-v1)
"""

import re
import sys
from pathlib import Path

from timely_env.experiments.benchmark import summary
from timely_env.experiments.benchmark.report import plots
from timely_env.experiments.benchmark.report.tables import (
    Table,
    memory_tables,
    score_grid,
    task_table,
    tier_table,
    with_interval,
)
from timely_env.experiments.benchmark.store import Store
from timely_env.experiments.output.plotting import new_figure, to_png
from timely_env.tasks import short_name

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


def leaderboard(by_task: ByTask, agents: list[str], versions: dict[str, str]) -> str:
    """Each tier's ranking, and its scores by task."""
    parts = []
    for tier, tasks in summary.tiers(by_task).items():
        ranking = tier_table(tier, by_task, tasks)
        parts += [f"## {ranking.title}", markdown(ranking)]
        for names in (agents[:3], agents[3:], ["threshold", "greedy", "whittle"]):
            parts.append(markdown(score_grid(by_task, tasks, names)))
    for entries in by_task.values():
        if not entries[0].records[0]["task"]["exact"]:
            table = task_table(entries)
            parts += ["## Where the optimum is not known", f"{table.title}.", markdown(table)]
    parts.append("Made with " + ", ".join(f"{name} {number}" for name, number in versions.items()) + ".")
    return "\n\n".join(parts)


def headline(by_task: ByTask) -> Table:
    """PPO beside the two best-known baselines."""
    rows = []
    for task, entries in by_task.items():
        scores = {name: entry.score for entry in entries for name in entry.names if entry.score}
        best = entries[0].records[0]["task"]
        mses = [f"{best['mse'] + best['gap']:#.4g}", f"{best['mse']:#.4g}" + " (best known)" * (not best["exact"])]
        plain = [f"{round(scores[name].value, 2) + 0.0:.2f}" for name in ("zero-wait", "threshold")]
        rows.append([f"`{short_name(task)}`", *mses, *plain, with_interval(scores["ppo"])])
    return Table("", ["task", "floor MSE", "optimal MSE", "zero-wait", "theorems' policy", "PPO [95%]"], rows)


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


def main(folder: Path) -> None:
    """Publish the benchmark in `folder`."""
    store = Store(folder)
    if store.manifest()["name"] not in ("standard", "memory-v1") or store.unfinished():
        raise SystemExit(f"{folder} is not a finished run of a protocol to publish. Run `make leaderboard`.")
    records = store.records()
    by_task = summary.entries(records)
    for name in map(short_name, by_task):
        policy = (folder / "policies" / f"{name}_{SHIPPED.get(name, 'ppo')}_seed0.npz").read_bytes()
        (ROOT / "agents" / "pretrained" / f"{name}.npz").write_bytes(policy)
    if store.manifest()["name"] == "memory-v1":
        names = (["ppo", "ppo-memory"], ["backoff", "independent", "threshold"])
        tables = [*(score_grid(by_task, list(by_task), some) for some in names), *memory_tables(by_task)]
        fill("docs/leaderboard.md", "\n\n".join(map(markdown, tables)), "memory")
        return
    fill("docs/leaderboard.md", leaderboard(by_task, list(store.manifest()["steps"]), records[0]["versions"]))
    fill("README.md", markdown(headline(by_task)))
    draw(by_task)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
