"""`fit`: from logs to a system, warnings and advice."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from timely_env import checks
from timely_env.baselines.sampler import Sampler, rule_sampler
from timely_env.experiments.fitting.advice import Advice, Log, advise
from timely_env.experiments.fitting.candidates import Candidate
from timely_env.experiments.fitting.cautions import memory_warnings
from timely_env.experiments.fitting.link import LinkFit, fit_link
from timely_env.experiments.fitting.ou import ProcessFit, fit_process, process_warnings
from timely_env.experiments.fitting.service import LAWS, fit_service, law_warnings, tail_warnings
from timely_env.experiments.logs.delays import DelayLog, read_delays
from timely_env.experiments.logs.in_memory import reading_of
from timely_env.experiments.logs.numbers import SECONDS
from timely_env.experiments.logs.reading import Reading
from timely_env.experiments.logs.sends import SendOptions
from timely_env.experiments.logs.signals import SignalOptions, read_signals
from timely_env.files import PathLike, refuse_existing, write_whole
from timely_env.model.system import STAY_RANGE, System
from timely_env.model.system_file import save_system

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of `fit`.

    Attributes:
        system: The fitted system. It has `link` where the log shows memory.
        warnings: Where the model or the log falls short, each with what to do.
        advice: The `rule`, its `gain` and `interval`, and its `text`.
        processes: Each signal's fit, by name.
        choices: For each log, how it was read, with the option that overrides each choice.
    """

    system: System
    warnings: list[str]
    advice: Advice
    processes: dict[str, ProcessFit]
    choices: dict[str, list[str]]
    _rule: Candidate = field(repr=False)
    _log: Log = field(repr=False)
    _link: LinkFit = field(repr=False)

    def sampler(self) -> Sampler:
        """A new `Sampler` that runs the advice."""
        dynamics = self._rule.dynamics
        return rule_sampler(
            self._rule.rule, self.system if dynamics.has_link_states else self.system.replace(link=None), dynamics
        )

    def plot(self) -> "Figure":
        """A Matplotlib figure of the log with its spells, the fitted laws, and the MSE against the wait."""
        from timely_env.experiments.fitting.plot import plot_fit

        return plot_fit(self.system, self._log, self._link, self.advice)


def fit(
    delays: Any,
    signals: Any = None,
    *,
    theta: ArrayLike | None = None,
    sigma2: ArrayLike | None = None,
    erasure: float | None = None,
    max_rate: float | None = None,
    feedback: bool = True,
    law: str = "sample",
    column: str | int | None = None,
    unit: str | None = None,
    missing: str | None = None,
    lost_when: str | None = None,
    times: ArrayLike | None = None,
    sent_column: str | int | None = None,
    sent_unit: str | None = None,
    interval: float | None = None,
    signal: str | Sequence[str | int] = (),
    id_column: str | int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    step: float | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    force: bool = False,
    **layout: Any,
) -> Fit:
    """Fit a system to a delay log, and advise how to sample over it. It does all that `timely fit` does.

    Each keyword is the option of that name, and `layout` takes `encoding`, `delimiter`, `decimal` and `skip_rows`, also
    with `signals_` before them. Nothing is written unless `out` or `plot` is given.

    Args:
        delays: A path, a data frame, or an array in which NaN is a lost packet.
        signals: A path, a data frame, or an array with a column for each signal. Or give `theta` and `sigma2`.
        times: For an array of delays, when each was sent, in seconds.
    """
    if [theta is not None, sigma2 is not None] != [signals is None] * 2:
        raise ValueError("the processes come from --signals FILE, or from --theta with --sigma2. Give one of the two.")
    checks.known_keywords("keyword argument", layout, [start + name for start in ("", "signals_") for name in _LAYOUT])
    _check_choices(law=law, unit=unit, sent_unit=sent_unit, time_unit=time_unit, missing=missing, date_order=date_order)
    of_signals = {
        "signal": signal,
        "id_column": id_column,
        "time_column": time_column,
        "time_unit": time_unit,
        "step": step,
    }
    of_signals |= {name: value for name, value in layout.items() if name.startswith("signals_")}
    unused = [name for name, value in of_signals.items() if signals is None and value not in (None, (), [])]
    if interval is not None and (sent_column is not None or sent_unit or times is not None):
        raise ValueError("the send times come from --interval or from the log. Give one of the two.")
    _guard([out, plot], [delays, signals], force)

    readings = [reading_of(delays, "delays", times, "--", **_layout(layout, ""))]
    interval = None if interval is None else checks.positive("interval", interval)
    sends = SendOptions(_name(sent_column), sent_unit, date_order, interval)
    missing = missing or (None if isinstance(delays, str | os.PathLike) else "lost")
    log = read_delays(readings[0], _name(column), unit, missing, lost_when, sends)
    if unused:
        flags = ", ".join("--" + name.replace("_", "-") for name in unused)
        readings[0].warnings.append(
            f"{flags} had no effect without --signals. The delay log's times take --sent-column."
        )
    fields, processes = {"theta": theta, "sigma2": sigma2, "max_rate": max_rate, "feedback": feedback}, {}
    if signals is not None:
        readings.append(reading_of(signals, "signals", None, "--signals-", **_layout(layout, "signals_")))
        chosen = [str(name) for name in ([signal] if isinstance(signal, str | int) else signal)]
        step = None if step is None else checks.positive("step", step)
        options = SignalOptions(chosen, _name(id_column), _name(time_column), time_unit, date_order, step)
        processes = {one.name: fit_process(one.times, one.values) for one in read_signals(readings[1], options)}
        readings[1].warnings += process_warnings(processes)
        fields |= {name: [getattr(found, name) for found in processes.values()] for name in ("theta", "sigma2")}
    if not log.in_seconds and (processes or log.times is not None):
        readings[0].warnings.append(
            "the delays name no unit, and are taken as seconds to match the times. If not, pass --unit."
        )

    found = _fit_and_advise(readings, log, fields, law, erasure, processes)
    if out is not None:
        clock = "seconds" if log.in_seconds or processes else "the unit of the delay log"
        comments = [f"Fitted by `timely fit`. Times are in {clock}."]
        comments += [f"Process {place}: {name}" for place, name in enumerate(processes, 1)]
        save_system(found.system, out, comments=comments, overwrite=force)
    if plot is not None:
        from timely_env.experiments.output.plotting import to_png

        write_whole(Path(plot), to_png(found.plot()))
    return found


def _fit_and_advise(
    readings: list[Reading],
    log: DelayLog,
    fields: dict[str, Any],
    law: str,
    erasure: float | None,
    processes: dict[str, ProcessFit],
) -> Fit:
    reading, delivered, unit = readings[0], log.delivered, " s" if log.in_seconds else ""
    lost, rows = log.delays.size - delivered.size, np.arange(log.delays.size, dtype=np.float64)

    def fitted(part: slice, states: bool = True) -> tuple[System, LinkFit]:
        delays = log.delays[part]
        share = float(np.isnan(delays).mean()) if erasure is None else erasure
        plain = System(**fields, erasure=share, **fit_service(delays[~np.isnan(delays)], law))
        link = fit_link(delays, (rows if log.times is None else log.times)[part], states)
        pace = max(float((link.link().chances @ link.delays).max()), 1 / (plain.max_rate or np.inf))
        if link.rates.max() * pace * STAY_RANGE[0] * len(link.rates) > 1:  # no sample would feel such short spells
            return fitted(part, False)
        return plain.replace(link=None if log.times is None else link.field(law, erasure is None)), link

    system, link = fitted(slice(None))
    warnings, blind = memory_warnings(log.delays, log.times, link)
    link = link if system.link or not link.rates.any() else fit_link(log.delays, rows, states=False)
    shape = "".join(f", {key} {value:.4g}" for key, value in system.service.items() if isinstance(value, float))
    reading.notes += [
        f"{delivered.size:,} delays, of mean {delivered.mean():.5g}{unit} and at most {delivered.max():.5g}{unit}",
        f"{lost:,} of {log.delays.size:,} packets lost; erasure {system.erasure:.4g} (--erasure)",
        f"service law {system.service['law']}{shape} (--law)",
        f"{len(system.link)} link states predict held-out stretches best (--sent-column none)"
        if system.link
        else "the link is taken as independent",
    ]
    reading.warnings += (
        warnings + tail_warnings(delivered) + (law_warnings(system, delivered) if law != "sample" else [])
    )
    probes = Log(log.delays, log.times, erasure)
    advice, rule = advise(system, link, probes, fitted, blind, unit)
    choices = {str(one.path): one.notes for one in readings}
    return Fit(
        system, [text for one in readings for text in one.warnings], advice, processes, choices, rule, probes, link
    )


_LAYOUT = ("encoding", "delimiter", "decimal", "skip_rows")


def _layout(given: dict[str, Any], start: str) -> dict[str, Any]:
    layout = {name: given.get(start + name) for name in _LAYOUT}
    if layout["skip_rows"] is not None:
        layout["skip_rows"] = checks.whole("skip-rows", layout["skip_rows"], 0)
    if layout["decimal"] is not None:
        checks.one_of("decimal", layout["decimal"], ("point", "comma"))
    return layout


def _name(column: str | int | None) -> str | None:
    return None if column is None else str(column)


def _check_choices(**given: str | None) -> None:
    choices = {"law": LAWS, "missing": ("lost", "skip"), "date_order": ("dmy", "mdy", "ymd")}
    for name, value in given.items():
        if value is not None:
            checks.one_of(name, value, choices.get(name, tuple(SECONDS)))


def _guard(outputs: list[PathLike | None], sources: list[Any], force: bool) -> None:
    """Before any work, see that nothing will be lost."""
    taken = [Path(source).resolve() for source in sources if isinstance(source, str | os.PathLike)]
    for option, path in zip(("--out", "--plot"), outputs, strict=True):
        if path is not None:
            if Path(path).resolve() in taken:
                raise ValueError(f"{option} {path} is one of the logs, or the other output. Choose another name.")
            if Path(path).is_dir() or (option == "--plot" and Path(path).suffix.lower() != ".png"):
                raise ValueError(f"{option} {path} is a folder or has the wrong ending. Name a file, .png for a plot.")
            if not force:
                refuse_existing(Path(path), f"Choose another {option}, or pass --force to overwrite it.")
            taken.append(Path(path).resolve())
