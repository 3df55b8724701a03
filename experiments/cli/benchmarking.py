"""`timely benchmark`, `report` and `speed`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from timely_env.agents.settings import AGENTS
from timely_env.experiments.cli.options import TASK_HELP, Options, add_command, count, print_json
from timely_env.experiments.output.terminal import print_table, tell
from timely_env.tasks.registry import task_id
from timely_env.utils import checks

if TYPE_CHECKING:
    from timely_env.experiments.benchmark.folder import Store
    from timely_env.experiments.benchmark.report.tables import Report


def add_commands(commands: Any) -> None:
    """Add this module's commands."""
    add = add_command(commands, "benchmark", benchmark).add_argument
    add("--task", action="append", metavar="ID", help=f"{TASK_HELP} (repeatable; default: the protocol's)")
    add(
        "--agent",
        action="append",
        metavar="NAME",
        help=f"{', '.join(AGENTS)} or module:callable; under online-v1, plug-in, robbins-monro, ppo-dual or "
        "module:callable; under offline-v1, behaviour-cloning, fitted-q or module:callable; "
        "'My name=module:callable' sets the name shown (repeatable; default: the protocol's)",
    )
    add("--steps", type=count, metavar="N", help="steps for each run (default: the protocol's)")
    add("--seeds", type=count, metavar="N", help="train on seeds 0 to N - 1 (default: the protocol's)")
    add(
        "--protocol",
        metavar="NAME",
        help="to cite, on five seeds: 100k-v2 or 3m-v2, which rank your agent among shipped runs; to look, on one: "
        "tour-v2 (the default); for the slotted tier: slotted-v1; for learning on one stream: online-v1; "
        "for learning from a log: offline-v1; "
        "the earlier 100k-v1, 3m-v1, standard-v1, tour and demo still work",
    )
    add(
        "--system",
        type=Path,
        metavar="FILE",
        help="a system file; without --task, it runs under renewal and timeline dynamics, or bursty if it has link",
    )
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder to fill, resume or extend (default: one in results/, named for the settings)",
    )
    add("--jobs", type=count, metavar="N", help="local processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="send the runs to this Dask scheduler")

    add_command(commands, "report", report).add_argument(
        "folder", type=Path, metavar="DIR", help="a benchmark's folder"
    )

    parser = add_command(commands, "speed", speed)
    add, one_of = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add(
        "--task",
        action="append",
        metavar="ID",
        help="a task to time (repeatable; default: nine, and three more with --jax)",
    )
    add("--rounds", type=count, default=9, metavar="N", help="interleaved rounds (default: 9)")
    one_of("--scaling", action="store_true", help="instead, measure how time and memory grow; takes minutes and 8 GB")
    one_of("--jax", action="store_true", help="instead, time the JAX form beside gymnax's CartPole and Pendulum")
    one_of("--training", action="store_true", help="instead, time ppo-jax beside ppo; a round takes about 20 s a task")


def benchmark(options: Options) -> int:
    """Train agents, and score them beside the baselines.

    It writes each run's result, the policies, plots, tables and report.html. The same command resumes.
    """
    from timely_env.experiments.benchmark.catalog import make_protocol
    from timely_env.experiments.benchmark.protocol import DEFAULT

    name = options.protocol or ("tour" if _is_priced(options.out) else DEFAULT)
    agents = _named_agents(options.agent or [])
    renamed = {shown: agent for shown, agent in agents.items() if shown != agent}
    protocol = make_protocol(name, options.task, list(agents), options.steps, options.seeds, options.system, renamed)
    from timely_env.experiments.benchmark.job import carry_out, refuse_failures
    from timely_env.experiments.benchmark.local_workers import usable_cores

    jobs = usable_cores() if options.jobs is None else checks.whole("jobs", options.jobs, 1, 1024)
    store, written = carry_out(protocol, options.out, jobs, options.scheduler, renamed)
    _show(store, written, options.json)
    if options.steps is not None and not protocol.beside:
        tell(f"Note: each run was given {options.steps:,} steps, so its score cannot be set beside a protocol's.")
    refuse_failures(protocol, store)
    return 0


def _named_agents(arguments: list[str]) -> dict[str, str]:
    """Each `--agent`, by its display name: what stands before the last `=`, or else the agent itself."""
    from timely_env.experiments.benchmark.catalog import check_agent_names

    pairs, fix = [], "Name your own agent as in --agent 'My PPO=my_agent:train'."
    for argument in dict.fromkeys(arguments):
        name, equals, agent = (part.strip() for part in argument.rpartition("="))
        if equals and ":" not in agent:
            raise ValueError(f"{argument} names no module:callable, and Timely's agents keep their names. {fix}")
        pairs.append((name if equals else agent, agent))
    check_agent_names(pairs, fix)
    return dict(pairs)


def _is_priced(folder: Path | None) -> bool:
    """Whether a folder was begun under `tour`'s rules, so that the command that made it must go on under them."""
    from timely_env.experiments.benchmark.folder import MANIFEST, Store

    return folder is not None and (folder / MANIFEST).exists() and not Store(folder).manifest()["constrained"]


def report(options: Options) -> None:
    """Rebuild a benchmark's report.html, plots and tables from its results."""
    from timely_env.experiments.benchmark.folder import Store

    store = Store(options.folder)
    _show(store, store.kind.report(store), options.json)
    if missing := store.unfinished():
        tell(f"{len(missing)} runs have no result yet.")


def _show(store: "Store", report: "Report", as_json: bool) -> None:
    from timely_env.experiments.benchmark import summary

    tables, notes = report
    if as_json:
        print_json([summary.row(record) for record in store.records()])
    else:
        for title, headers, rows in tables:
            print_table(headers, rows, title)
            print(flush=True)
    for note in notes:
        tell(f"Note: {note}")
    tell(f"The report is {store.folder / 'report.html'}")


def speed(options: Options) -> None:
    """Time the simulator beside Pendulum and CartPole. A ratio above 1 means that Timely is the faster."""
    rounds = checks.whole("rounds", options.rounds, 1, 1000)
    if options.scaling:
        from timely_env.experiments.speed.scaling import measure

        findings = list(measure(rounds))
        rows = [finding._asdict() for finding in findings]
        table = ["what", "measured"], [[what, f"{value:.3g} {unit}"] for what, value, unit in findings]
    elif options.jax or options.training:
        from timely_env.experiments.speed import jax_form

        measured = jax_form.training_table if options.training else jax_form.steps_table
        rows, table = measured([task_id(task) for task in options.task or ()], rounds)
    else:
        from timely_env.experiments.speed.throughput import TASKS, compare

        rows = list(compare([task_id(task) for task in options.task or TASKS], rounds))
        pooled = rows[0]["envpool_ratio"] is not None
        table = (
            ["environment", "envs", "steps/s", "median ratio", *["to EnvPool"] * pooled],
            [
                [
                    row["env"],
                    f"{row['envs']:,}",
                    f"{row['steps_per_second']:,.0f}",
                    f"{row['ratio']:.2f}x {row['yardstick']}",
                ]
                + ([f"{row['envpool_ratio']:.2f}x"] if pooled else [])
                for row in rows
            ],
        )
    if options.json:
        print_json(rows)
    else:
        print_table(*table, left=2 if options.scaling else 1)
