"""`timely fit`."""

import dataclasses
import shlex
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from timely_env import System, checks, save_system
from timely_env.dynamics import TIMELINE
from timely_env.experiments.cli import options as shared
from timely_env.experiments.cli.options import Options, add_command, count, print_json
from timely_env.experiments.output.terminal import print_table
from timely_env.model.service_field import PARAMETERS
from timely_env.tasks import task_like

if TYPE_CHECKING:
    from timely_env.experiments.fitting.ou import ProcessFit
    from timely_env.experiments.logs.reading import Reading

_UNITS = ("ns", "us", "ms", "s", "min", "h", "d")
_LAYOUT = ("encoding", "delimiter", "decimal", "skip_rows")


def add_commands(commands: Any) -> None:
    """Add this module's command."""
    parser = add_command(commands, "fit", fit)
    shared.add_output(parser, "FILE", "the system file to write (default: system.toml)", Path("system.toml"))

    group = parser.add_argument_group("the link")
    add = group.add_argument
    add("--delays", type=Path, required=True, metavar="FILE", help="a table of delays, or the output of ping")
    add("--column", metavar="NAME", help="the column of delays, by name or by number from 1")
    add("--unit", choices=_UNITS, help="the unit of the delays")
    add("--missing", choices=("lost", "skip"), help="what a row with no delay is")
    add("--lost-when", metavar="COLUMN=VALUE", help="what marks a row as a lost packet, such as status=timeout")
    laws = [law for law in PARAMETERS if law != "discrete"]
    add(
        "--law",
        choices=laws,
        default="sample",
        metavar="LAW",
        help=f"{', '.join(laws)} (default: sample, the delays as they are)",
    )
    add("--erasure", type=float, metavar="P", help="the probability of loss (default: the share lost in the log)")
    shared.add_link_options(group)

    group = parser.add_argument_group("the processes", "Give --signals, or --theta and --sigma2, per second.")
    add = group.add_argument
    add("--signals", type=Path, metavar="FILE", help="a table of readings, in wide or long form")
    add(
        "--signal",
        action="append",
        default=[],
        metavar="NAME",
        help="a column of readings (repeatable; default: all that vary)",
    )
    add("--id-column", metavar="NAME", help="the column that says which signal a row is of, or none")
    add("--time-column", metavar="NAME", help="the column of times")
    add("--time-unit", choices=_UNITS, help="the unit of times that are plain numbers")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order in dates such as 01/02/2026")
    add("--step", type=float, metavar="SECONDS", help="the time between readings, in place of a column of times")
    shared.add_process_options(group)

    for prefix, title in (("--", "the layout of the delay table"), ("--signals-", "the layout of the signal table")):
        add = parser.add_argument_group(title).add_argument
        add(f"{prefix}encoding", metavar="NAME", help="such as cp1251")
        add(f"{prefix}delimiter", metavar="MARK", help="comma, semicolon, tab, space, pipe or one character")
        add(f"{prefix}decimal", choices=("point", "comma"), help="the decimal mark")
        add(f"{prefix}skip-rows", type=count, metavar="N", help="lines to ignore at the top")


def fit(options: Options) -> None:
    """Fit a system to your own delay and sensor logs, and advise how long to wait.

    It prints each choice that it makes, with the option that overrides it, and writes a system file.
    """
    from timely_env.experiments.fitting.advice import advise
    from timely_env.experiments.fitting.link import fit_service, law_warnings, link_warnings
    from timely_env.experiments.logs.delays import read_delays

    fields = shared.given_fields(options)
    if [name in fields for name in ("theta", "sigma2")] != [options.signals is None] * 2:
        raise ValueError("the processes come from --signals FILE, or from --theta with --sigma2. Give one of the two.")
    if options.out.resolve() in [path.resolve() for path in (options.delays, options.signals) if path]:
        raise ValueError(f"--out {options.out} is one of the logs. Choose another name.")
    shared.guard(options, [options.out])

    link = _reading(options, options.delays, "")
    log = read_delays(link, options.column, options.unit, options.missing, options.lost_when)
    delivered, unit = log.delivered, " s" * log.in_seconds
    lost = log.delays.size - delivered.size
    erasure = fields.setdefault("erasure", lost / log.delays.size)
    link.notes.append(
        f"{delivered.size:,} delays, of mean {delivered.mean():.5g}{unit} and at most {delivered.max():.5g}{unit}"
    )
    link.notes.append(f"{lost:,} of {log.delays.size:,} packets lost; erasure {erasure:.4g} (--erasure)")
    link.warnings += link_warnings(delivered)
    readings, processes = [link], {}
    if options.signals:
        readings.append(_reading(options, options.signals, "signals_"))
        processes = _fit_signals(readings[-1], options)
        fields |= {name: [getattr(found, name) for found in processes.values()] for name in ("theta", "sigma2")}
        if not log.in_seconds:
            link.warnings.append(
                "the delays name no unit, and are taken as seconds to match the signals. If not, pass --unit."
            )

    system = System(**fields | fit_service(delivered, options.law))
    shape = "".join(f", {key} {value:.4g}" for key, value in system.service.items() if isinstance(value, float))
    link.notes.append(f"service law {system.service['law']}{shape} (--law)")
    link.warnings += law_warnings(system, delivered) if options.law != "sample" else []
    advice = advise(system, log.delays, lost > 0 and options.erasure is None, unit)
    comments = [
        f"Fitted by `timely fit`. Times are in {'seconds' if unit or processes else 'the unit of the delay log'}."
    ]
    comments += [f"Process {place}: {name}" for place, name in enumerate(processes, 1)]
    save_system(system, options.out, comments=comments, overwrite=options.force)
    if options.json:
        print_json(
            {
                "system": system.to_dict(),
                "processes": [{"name": name, **dataclasses.asdict(found)} for name, found in processes.items()],
                "advice": dataclasses.asdict(advice),
                "choices": {str(reading.path): reading.notes for reading in readings},
                "warnings": [warning for reading in readings for warning in reading.warnings],
            }
        )
        return
    _print_fit(readings, processes)
    task = task_like(system, TIMELINE)
    print(f"Wrote {options.out}. To train on it: timely train {task} --system {shlex.quote(str(options.out))}\n")
    print("Advice\n" + "\n".join(map(_wrapped, advice.text)))


def _reading(options: Options, path: Path, prefix: str) -> "Reading":
    from timely_env.experiments.logs.reading import Reading

    layout = {name: getattr(options, prefix + name) for name in _LAYOUT}
    if layout["skip_rows"] is not None:
        checks.whole("skip-rows", layout["skip_rows"], 0)
    return Reading(path, **layout, prefix="--" + prefix.replace("_", "-"))


def _fit_signals(reading: "Reading", options: Options) -> dict[str, "ProcessFit"]:
    from timely_env.experiments.fitting.ou import fit_process, process_warnings
    from timely_env.experiments.logs.signals import SignalOptions, read_signals

    step = None if options.step is None else checks.positive("step", options.step)
    choices = SignalOptions(
        options.signal, options.id_column, options.time_column, options.time_unit, options.date_order, step
    )
    fits = {signal.name: fit_process(signal.times, signal.values) for signal in read_signals(reading, choices)}
    reading.warnings += process_warnings(fits)
    return fits


def _print_fit(readings: list["Reading"], processes: dict[str, "ProcessFit"]) -> None:
    for reading in readings:
        print("\n".join([str(reading.path), *map(_wrapped, reading.notes), ""]))
    if processes:
        rows = [
            [
                name,
                *(
                    f"{value:.4g} [{low:.3g}, {high:.3g}]"
                    for value, (low, high) in ((p.theta, p.theta_interval), (p.sigma2, p.sigma2_interval))
                ),
            ]
            for name, p in processes.items()
        ]
        print_table(["process", "theta per second [95%]", "sigma2 per second [95%]"], rows)
        print()
    for warning in (warning for reading in readings for warning in reading.warnings):
        print(textwrap.fill(f"Warning: {warning}", 100) + "\n")


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)
