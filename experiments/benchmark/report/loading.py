"""Reads a benchmark's folder for its report: its runs, the shipped reference runs beside them, and warnings."""

from typing import NamedTuple

from timely_env.experiments.benchmark import caveats, manifests, references, summary
from timely_env.experiments.benchmark.folder import Store
from timely_env.experiments.benchmark.protocol import PROTOCOLS, protocol_table
from timely_env.experiments.benchmark.report.tables import Budget, Table, chance_tables, memory_tables, tier_table


class View(NamedTuple):
    """`records` are the folder's own, failed runs too. `budget` is given where every learner has the same."""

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
    manifest, records = store.manifest(), caveats.with_failures(store)
    shown, gaps = references.beside(manifest, records)
    notes = manifests.edited_since(manifest, store.folder)
    notes += caveats.notes(records)
    budget = Budget(protocol_table(manifest["beside"]).get("early_steps")) if manifest["beside"] in PROTOCOLS else None
    ranked_by = summary.CONSTRAINED if manifest["constrained"] else summary.PRICED
    return View(manifest, records, summary.entries(shown, ranked_by), budget, notes + gaps)
