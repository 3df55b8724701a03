"""Pools an online benchmark's lifetimes into a score for each learner and task, beside the shipped reference runs."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from timely_env.baselines.online.evaluation import INFORMED
from timely_env.baselines.online.result import OnlineScore, checkpoints, estimate, score_text, with_budget_split
from timely_env.experiments.benchmark import caveats
from timely_env.experiments.benchmark.manifests import Manifest
from timely_env.experiments.benchmark.protocol import PROTOCOLS
from timely_env.experiments.benchmark.records import OnlineRecord
from timely_env.experiments.benchmark.references import own_file
from timely_env.experiments.benchmark.report.tables import Table


class Standing(NamedTuple):
    """One learner on one task, over all its lifetimes."""

    name: str
    result: OnlineScore
    is_reference: bool
    records: Sequence[OnlineRecord]

    @property
    def label(self) -> str:
        """Its name, and what sets it apart from the folder's own learners."""
        kind = " (knows the link)" if self.name in INFORMED else " (reference)" * self.is_reference
        return self.name + kind + caveats.marks(self.records)


def with_references(manifest: Manifest, records: list[OnlineRecord]) -> list[OnlineRecord]:
    """A folder's records, and the shipped runs on the same lifetimes of each learner that it lacks."""
    shipped = own_file(manifest["beside"]) if manifest["beside"] in PROTOCOLS else []
    learners, lives = ({(one["run"]["task"], one["run"][key]) for one in records} for key in ("policy", "seed"))
    return records + [
        record | {"reference": True}
        for record, run in ((record, record["run"]) for record in shipped)
        if (run["task"], run["seed"]) in lives and (run["task"], run["policy"]) not in learners
    ]


def standings(records: Sequence[OnlineRecord]) -> dict[str, list[Standing]]:
    """Each task's learners, with the least regret for its time first."""
    groups: dict[str, dict[str, list[OnlineRecord]]] = {}
    for record in records:
        groups.setdefault(record["run"]["task"], {}).setdefault(record["run"]["policy"], []).append(record)
    found = {task: [_pooled(name, own) for name, own in learners.items()] for task, learners in groups.items()}
    return {
        task: sorted(own, key=lambda one: (-(one.result.score or 0), one.result.regret)) for task, own in found.items()
    }


def _pooled(name: str, records: list[OnlineRecord]) -> Standing:
    """The score is a mean over all lifetimes, so one failed run makes it the worst."""
    if len(finished := caveats.finished(records)) < len(records):
        steps = checkpoints(records[0]["run"]["steps"])
        scored = estimate(steps, *np.ones((2, 1, len(steps))))  # for the steps after which there is a score
        failed = dataclasses.replace(
            scored,
            score=caveats.WORST,
            scores=dict.fromkeys(scored.scores, caveats.WORST),
            regret=np.inf,
            regrets=dict.fromkeys(steps, np.inf),
            lifetimes=sum(record["result"]["lifetimes"] for record in finished),
        )
        return Standing(name, failed, False, records)
    regrets, gaps = (np.vstack([record["totals"][key] for record in records]) for key in ("regrets", "gaps"))
    result = estimate(records[0]["totals"]["steps"], regrets, gaps)
    if all("budget_regrets" in record["totals"] for record in records):
        split = (np.hstack([one["totals"][key] for one in records]) for key in ("budget_regrets", "excess_samples"))
        result = with_budget_split(result, *split)
    return Standing(name, result, records[0].get("reference", False), records)


def task_table(task: str, ranked: list[Standing]) -> Table:
    """The scores along the way, the last one first so that a narrow screen shows it."""
    marks = sorted(ranked[0].result.scores, reverse=True)
    rows = [
        [
            one.label,
            *(score_text(one.result.scores[steps], one.result.intervals[steps]) for steps in marks),
            f"{one.result.regret:,.1f}",
            *(
                "-" if part is None else f"{part:,.1f}"
                for part in (one.result.budget_regret, one.result.excess_samples)
            ),
            str(one.result.lifetimes),
        ]
        for one in ranked
    ]
    headers = [f"score after {marks[0]:,} steps [95%]", *(f"after {steps:,}" for steps in marks[1:])]
    return Table(task, ["learner", *headers, "regret", "of it, budget", "excess samples", "lifetimes"], rows)
