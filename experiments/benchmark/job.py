"""The main job: carry out a protocol's runs that a folder still lacks, and report on them."""

from contextlib import closing
from pathlib import Path

from timely_env.experiments.benchmark.cluster import run_on_cluster
from timely_env.experiments.benchmark.protocol import Protocol, is_own, left_out
from timely_env.experiments.benchmark.report.page import write_report
from timely_env.experiments.benchmark.sources import bundle, fingerprint, sources_of
from timely_env.experiments.benchmark.store import Store
from timely_env.experiments.benchmark.workers import run_locally
from timely_env.experiments.output.terminal import progress_bar, tell


def run_benchmark(protocol: Protocol, folder: Path | None, jobs: int, scheduler: str | None = None) -> Store:
    """Start, resume or extend a benchmark. A failed run is noted in the folder, and is tried again next time."""
    agents = {agent: sources_of(agent) for agent in protocol.steps if is_own(agent)}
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
        for note in (*notes, *left_out(protocol.tasks, protocol.steps)):
            tell(f"Note: {note}")
        if len(todo) < len(runs):
            tell(
                f"Resuming {store.folder}: {len(runs) - len(todo)} of {len(runs)} runs are already done, and are kept."
            )
        with progress_bar("Benchmark", len(todo)) as bar:
            if scheduler and todo:
                results = run_on_cluster(todo, scheduler, tell, bundle(sources))
            else:
                results = run_locally(todo, jobs, lambda run, share: bar.part(run.name, share))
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
        write_report(store)
    return store
