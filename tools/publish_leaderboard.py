"""Ships benchmark folders' runs as reference runs, with their policies and pictures.

`python -m tools.manual` then writes the leaderboards from those runs.

Usage: python tools/publish_leaderboard.py [FOLDER...]    (of a protocol that ships references)
"""

import json
import sys
from collections import Counter
from pathlib import Path

from timely_env.experiments.benchmark import references, summary
from timely_env.experiments.benchmark.folder import Store
from timely_env.experiments.benchmark.online import plots as online_plots
from timely_env.experiments.benchmark.online import standings as online
from timely_env.experiments.benchmark.protocol import PROTOCOLS, is_own, protocol_table
from timely_env.experiments.benchmark.report import plots
from timely_env.experiments.output.plotting import new_figure, to_png
from timely_env.tasks.registry import short_name
from timely_env.utils.files import write_whole

ROOT = Path(__file__).parents[1]
ByTask = dict[str, list[summary.Entry]]
#: `ppo` elsewhere. Always the first seed, never the best, so that a shipped policy's score is not picked for its luck.
SHIPPED = {"Fading-v0": "ppo-memory"}


def draw_scheduling(by_task: ByTask) -> None:
    """The picture of the scheduling page."""

    def only(task: str, name: str) -> summary.Entry:
        return next(entry for entry in by_task[f"Timely/{task}-v0"] if name in entry.names)

    tasks = ("Scheduling", "SchedulingBudget", "SchedulingBlind")
    figure, panels = new_figure(2, len(tasks), (3.3, 3.3))
    for panel, (name, task) in zip(panels, [(n, task) for n in ("ppo", "optimal") for task in tasks], strict=True):
        plots.draw_regions(panel, only(task, name))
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
    if name not in PROTOCOLS:
        raise SystemExit(f"{folder} is not a run of a protocol to publish. Run `make leaderboard`.")

    def slot(record: summary.Record, *keys: str) -> str:
        return json.dumps([record["run"].get(key) for key in ("task", "policy", "behaviour", *keys)])

    counts = Counter(map(slot, records))
    whole = [  # an agent that lacks a seed on a task is left out there
        record
        for record in records
        if record["run"]["seed"] is None
        or (not is_own(record["run"]["policy"]) and counts[slot(record)] == len(protocol_table(name)["seeds"]))
    ]
    merged = {slot(record, "seed"): record for record in (*references.own_file(name), *whole)}
    write_whole(references.FOLDER / f"{name}.json.gz", references.to_bytes(list(merged.values())))
    if name in ("3m-v2", "slotted-v1") and store.manifest()["name"] == name and "ppo" in store.manifest()["steps"]:
        if name == "3m-v2":
            draw_scheduling(summary.entries(records))
            draw_sensing(summary.entries(records))
        for task in map(short_name, store.manifest()["tasks"]):
            if not (path := ROOT / "agents" / "pretrained" / f"{task}.npz").exists():  # a released one stays
                path.write_bytes((folder / "policies" / f"{task}_{SHIPPED.get(task, 'ppo')}_seed0.npz").read_bytes())


def draw_references() -> None:
    """The pictures that need only the shipped runs."""
    short, long = (summary.entries(references.references(name), summary.CONSTRAINED) for name in ("100k-v2", "3m-v2"))
    curves, panels = new_figure(1, 2)
    for panel, task in zip(panels, ("Timely/TimelineMAFBudget-v0", "Timely/Scheduling-v0"), strict=True):
        shown = {"ppo", "ppo-stock", "sac", "td3", "linear-search"}
        plots.draw_curves(panel, [entry for entry in short[task] if shown & set(entry.names)])
    lifetimes = online_plots.overview(online.standings(references.references("online-v1")))
    for name, figure in {"leaderboard": plots.overview_plot(long), "online": lifetimes}.items():
        assert figure is not None
        (ROOT / f"docs/pictures/{name}.png").write_bytes(to_png(figure, dpi=170))
    (ROOT / "docs/pictures/results.png").write_bytes(to_png(curves))


if __name__ == "__main__":
    for given in sys.argv[1:]:
        ship(Path(given))
    draw_references()
