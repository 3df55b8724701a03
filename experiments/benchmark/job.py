"""The main job: carry out a protocol's runs that a folder still lacks, and report on them."""

import itertools
import warnings
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import cloudpickle

from timely_env.experiments.benchmark import own_tasks
from timely_env.experiments.benchmark.agent_sources import Source, bundle, fingerprint, sources_of
from timely_env.experiments.benchmark.dask_workers import run_on_cluster
from timely_env.experiments.benchmark.folder import Store
from timely_env.experiments.benchmark.local_workers import run_here, run_locally
from timely_env.experiments.benchmark.protocol import Protocol, Run, is_own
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

    With `jobs` 0, the runs take place in this process. `functions` has the agents that the user has named: each is a
    Python function, or `module:function`.
    """
    functions = functions or {}
    agents = {name: _sources(name, functions.get(name, name)) for name in filter(is_own, protocol.steps)}
    # No fingerprint can see inside a Python object, so an edit of these agents and tasks would go unseen.
    unchecked = [name for name, function in functions.items() if callable(function)]
    unchecked += [task for task, one in protocol.task_fingerprints.items() if not one.complete]
    pickled = {
        name: cloudpickle.dumps(function) if callable(function) else function
        for name, function in functions.items()
        if jobs or scheduler
    }
    specs = {task: own_tasks.registration(task) for task in protocol.task_digests if jobs or scheduler}
    sources = sorted({source for own in agents.values() for source in own})
    if folder is None and unchecked:
        folder = _new_folder(protocol.default_folder())
        tell(f"Note: Timely cannot see edits of {', '.join(unchecked)}. To resume, pass this folder as out: {folder}")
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
        _warn_of_kept_runs([run for run in runs if store.has(run)], unchecked, store.folder)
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


def _sources(name: str, agent: Any) -> list[Source]:
    """What an agent's fingerprint is made of. A display name must go on naming the same function of its module."""
    if callable(agent):
        return []
    return sources_of(agent) + ([] if agent == name else [Source(agent, "", "")])


def _new_folder(first_choice: Path) -> Path:
    """Make a folder that did not exist, with a number after its name if need be."""
    folder, numbers = first_choice, itertools.count(2)
    first_choice.parent.mkdir(parents=True, exist_ok=True)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = first_choice.with_name(f"{first_choice.name}-{next(numbers)}")
        else:
            return folder


def _warn_of_kept_runs(kept: list[Run], unchecked: list[str], folder: Path) -> None:
    """Warn if any of the runs that are kept is of an agent or a task that may have been edited since."""
    in_doubt = [run for run in kept if run.task in unchecked or (run.seed is not None and run.policy in unchecked)]
    if names := [name for name in unchecked if any(name in (run.task, run.policy) for run in in_doubt)]:
        with warnings.catch_warnings():  # which makes Python show it again when a notebook's cell is run again
            warnings.warn(
                f"kept {len(in_doubt)} old run{'s' * (len(in_doubt) > 1)} of {', '.join(names)} in {folder}. Timely "
                "cannot see inside a Python object, so it can't tell whether all of it is unchanged. If you have "
                "edited it, or anything that it uses, these results are of the old version: choose another out.",
                stacklevel=4,
            )


def refuse_failures(protocol: Protocol, store: Store) -> None:
    """Raise if any of the protocol's runs has no result."""
    if failed := [run for run in protocol.runs() if not store.has(run)]:
        raise ValueError(
            f"{len(failed)} runs failed, the first with: {store.unfinished()[failed[0].name].rstrip('.')}. "
            f"See {store.folder / 'failures'}, and repeat the command to retry."
        )
