"""The main job: carry out a protocol's runs that a folder still lacks, and report on them."""

from contextlib import closing
from pathlib import Path

from timely_env.experiments.benchmark.cluster import run_on_cluster
from timely_env.experiments.benchmark.protocol import Protocol, left_out
from timely_env.experiments.benchmark.report.page import write_report
from timely_env.experiments.benchmark.store import Store
from timely_env.experiments.benchmark.workers import run_locally
from timely_env.experiments.output.terminal import progress_bar, tell


def run_benchmark(protocol: Protocol, folder: Path, jobs: int, scheduler: str | None = None) -> Store:
    """Start or resume a benchmark. A failed run is noted in the folder, and is tried again next time."""
    store = Store(folder)
    with store.held():
        store.claim(protocol)
        runs, done = protocol.runs(), len(store.records())  # a damaged record stops us before any work
        todo = [run for run in runs if not store.has(run)]
        for note in left_out(protocol.tasks, protocol.steps):
            tell(f"Note: {note}")
        if done:
            tell(f"Resuming {folder}: {done} of {len(runs)} runs are already done, and are kept.")
        with progress_bar("Benchmark", len(todo)) as bar:
            if scheduler and todo:
                results = run_on_cluster(todo, scheduler, tell)
            else:
                results = run_locally(todo, jobs, lambda run, share: bar.part(run.name, share))
            with closing(results):
                for run, result in results:
                    store.save(run, result)
                    bar.finish(run.name)
                    if result.failure:
                        tell(f"Run {run.name} failed: {result.failure.strip().splitlines()[-1]}")
        write_report(store)
    return store
