"""The main job: carry out a protocol's runs that a folder still lacks, and report on them."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import cloudpickle

from timely_env.experiments.benchmark import own_tasks
from timely_env.experiments.benchmark.agent_functions import source_of
from timely_env.experiments.benchmark.agent_sources import bundle, fingerprint, sources_of
from timely_env.experiments.benchmark.dask_workers import run_on_cluster
from timely_env.experiments.benchmark.folder import Store
from timely_env.experiments.benchmark.local_workers import run_here, run_locally
from timely_env.experiments.benchmark.protocol import Protocol, is_own
from timely_env.experiments.benchmark.report.tables import Report
from timely_env.experiments.benchmark.runs import Work
from timely_env.experiments.output.terminal import progress_bar, tell


def carry_out(
    protocol: Protocol,
    folder: Path | None,
    jobs: int,
    scheduler: str | None = None,
    functions: Mapping[str, Any] | None = None,
) -> tuple[Store, Report]:
    """Start, resume or extend a benchmark. A failed run is noted in the folder, and is tried again next time.

    With `jobs` 0, the runs take place in this process. `functions` has the agents that have no module, by name.
    """
    functions = functions or {}
    agents = {
        agent: [source_of(agent, functions[agent])] if agent in functions else sources_of(agent)
        for agent in filter(is_own, protocol.steps)
    }
    pickled = {name: cloudpickle.dumps(function) for name, function in functions.items() if jobs or scheduler}
    specs = {task: own_tasks.registration(task) for task in protocol.task_digests if jobs or scheduler}
    sources = sorted({source for own in agents.values() for source in own})
    store = Store(folder or protocol.default_folder())
    if folder is None and store.holds_other_code(protocol, agents):
        earlier, code = store.folder, fingerprint({source.name: source.digest for source in sources})
        store = Store(earlier.with_name(f"{earlier.name}-{code}"))
        tell(f"Note: your agent has changed. Its old runs are kept in {earlier}, and the new go to {store.folder}.")
    with store.held():
        notes = store.claim(protocol, agents)  # a damaged record stops us before any work
        runs = protocol.runs()
        todo = [run for run in runs if not store.has(run)]
        work = [Work(run, pickled.get(run.policy), specs.get(run.task)) for run in todo]
        for note in (*notes, *protocol.notes()):
            tell(f"Note: {note}")
        if len(todo) < len(runs):
            tell(
                f"Resuming {store.folder}: {len(runs) - len(todo)} of {len(runs)} runs are already done, and are kept."
            )
        with progress_bar("Benchmark", len(todo)) as bar:
            if scheduler and todo:
                results = run_on_cluster(work, scheduler, tell, bundle([source for source in sources if source.path]))
            elif jobs:
                results = run_locally(work, jobs, lambda run, share: bar.part(run.name, share))
            else:
                results = run_here(todo, lambda run, share: bar.part(run.name, share), functions)
            with closing(results):
                for run, result in results:
                    # A worker may import a module at any time, so a run that an edit overlaps is of no known version.
                    if not scheduler and (
                        changed := [one.name for one in agents.get(run.policy, []) if one.has_changed]
                    ):
                        raise ValueError(
                            f"{', '.join(changed)} changed during the benchmark. The runs that ended before are kept. "
                            "Undo the edit and repeat the command, or choose another --out for the new version."
                        )
                    store.save(run, result)
                    bar.finish(run.name)
                    if result.failure:
                        tell(f"Run {run.name} failed: {result.failure.strip().splitlines()[-1]}")
        return store, protocol.report(store)


def refuse_failures(protocol: Protocol, store: Store) -> None:
    """Raise if any of the protocol's runs has no result."""
    if failed := [run for run in protocol.runs() if not store.has(run)]:
        raise ValueError(
            f"{len(failed)} runs failed, the first with: {store.unfinished()[failed[0].name]} "
            f"See {store.folder / 'failures'}, and repeat the command to retry."
        )
