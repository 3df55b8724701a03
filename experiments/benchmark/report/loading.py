"""Reads a benchmark's folder for its report: its runs, the shipped reference runs beside them, and warnings."""

from typing import NamedTuple

from timely_env.experiments.benchmark import manifests, references, summary
from timely_env.experiments.benchmark.folder import Store
from timely_env.experiments.benchmark.protocol import PROTOCOLS, protocol_table
from timely_env.experiments.benchmark.report.tables import Budget, Table, chance_tables, memory_tables, tier_table


class View(NamedTuple):
    """`records` are the folder's own. `budget` is given where every learner has the same."""

    manifest: manifests.Manifest
    records: list[summary.Record]
    by_task: dict[str, list[summary.Entry]]
    budget: Budget | None
    notes: list[str]

    def boards(self, least_tasks: int = 1) -> list[Table]:
        """The chances against the references, the ranking of each tier of so many tasks, and the price of memory."""
        tiers = summary.tiers(self.by_task).items()
        ranks = [
            tier_table(tier, self.by_task, tasks, self.budget) for tier, tasks in tiers if len(tasks) >= least_tasks
        ]
        return [table for table in (*chance_tables(self.by_task), *ranks, *memory_tables(self.by_task)) if table.rows]


def view_of(store: Store) -> View:
    """Read a folder."""
    manifest, records = store.manifest(), store.records()
    shown, gaps = references.beside(manifest, records)
    notes = manifests.edited_since(manifest, store.folder)
    for agent, steps in manifest["steps"].items():
        own = [record for record in records if record["run"]["policy"] == agent]
        if over := [record["steps"] for record in own if record.get("over_steps")]:
            notes.append(
                f"{agent} went over its limit of {steps:,} steps in {len(over)} of {len(own)} runs, "
                f"with up to {max(over):,}."
            )
        if used := sorted({name for record in own for name in record.get("used", ())}):
            notes.append(f"{agent} had help as it trained, which other agents did not: it used {', '.join(used)}.")
        if manifest["beside"] and not all(record.get("steps_seen", True) for record in own):
            notes.append(
                f"the steps of {agent} could not be counted, so they are shown as its budget. "
                "Yield (steps, policy) to tell them."
            )
    notes += dict.fromkeys(
        f"{record['run']['policy']}: {warning}"
        for record in records
        for warning in (record["result"].get("played") or {}).get("warnings", ())
    )
    budget = Budget(protocol_table(manifest["beside"]).get("early_steps")) if manifest["beside"] in PROTOCOLS else None
    ranked_by = summary.CONSTRAINED if manifest["constrained"] else summary.PRICED
    return View(manifest, records, summary.entries(shown, ranked_by), budget, notes + gaps)
