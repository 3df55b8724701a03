"""Which rule to advise on a fitted link, and the one gain that is claimed for it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from timely_env.experiments.fitting import wording
from timely_env.experiments.fitting.by_the_clock import Tape, logged_tape, play
from timely_env.experiments.fitting.candidates import Candidate, candidates, floor_of, link_of, tape_of
from timely_env.experiments.fitting.link import LinkFit
from timely_env.model.system import System
from timely_env.numerics.decay import Array

#: A gain below this share of the MSE is called none.
NO_GAIN = 0.005
#: The simplest rule that has at least this share of the best gain is advised.
MOST = 0.8
RESAMPLES, MOCK_LOGS = 20, 12
#: Student's t for a 95% interval from the resamples, and for one side of it from the mock logs.
T_RESAMPLES, T_MOCK = 2.09, 1.87
#: A log is dense if its probes are at most so many mean delays apart, and there are so many of them.
DENSE, LEAST_TO_SPLIT = 2.0, 600


@dataclass(frozen=True)
class Gain:
    """The share of the floor's MSE that a rule saves.

    `independent` is on the fitted link, with any states that it has. `replayed` is by the clock on the held-out part of
    a dense log, and otherwise the same.
    """

    independent: float
    replayed: float


@dataclass(frozen=True)
class Advice:
    """What to do.

    Attributes:
        rule: `floor`, `threshold`, `backoff` or `optimal`.
        threshold: That of the threshold rule, whether or not it is advised.
        floor_mse: The MSE of zero-wait, or of the least constant wait that meets the budget.
        gains: Those of each rule that was tried.
        text: The advice in words.
        gain: The share of the floor's MSE that `rule` saves. This is the one claim.
        interval: 95%, of `gain`. Where the floor is advised, it is (0, 0).
        checked: The gain by the clock on the part of the log that chose nothing, or None if there was no such check.
    """

    rule: str
    threshold: float
    floor_mse: float
    gains: dict[str, Gain]
    text: list[str]
    gain: float
    interval: tuple[float, float]
    checked: float | None


class Log(NamedTuple):
    """Probes in the order sent. `erasure` is None where the log's own losses count."""

    delays: Array
    times: Array | None
    erasure: float | None


Fitter = Callable[[slice], tuple[System, LinkFit]]


def advise(system: System, fit: LinkFit, log: Log, refit: Fitter, blind: bool, unit: str) -> tuple[Advice, Candidate]:
    """The advice, and its rule. If the log is `blind` to memory that it does show, no gain can be claimed."""
    found, (floor, floor_mse) = candidates(system, fit), floor_of(system)
    threshold = found["threshold"].simple[1] if found["threshold"].simple else 0.0
    gains = {name: Gain(*[0.0 if blind else one.gain] * 2) for name, one in found.items() if name != "floor"}
    gains.setdefault("optimal", max(gains.values(), key=lambda gain: gain.independent))
    best = max(one.gain for one in found.values())
    name = "floor" if blind or best < NO_GAIN else next(name for name, one in found.items() if one.gain >= MOST * best)
    gain, spread, checked, doubted = found[name].gain, 0.0, None, None
    if name != "floor":
        # A tape cannot play the optimum, so the best simple rule stands in for it in the doubt and in the check.
        rivals = [rival for rival in found if rival != "floor" and found[rival].simple]
        witness = name if name in rivals else max(rivals, key=lambda rival: found[rival].gain)
        spread = _spread(system, fit, found[witness], log.erasure) * np.clip(
            gain / max(found[witness].gain, 1e-9), 1, 3
        )
        if found[witness].gain < gain / 3:  # it is no likeness of the optimum, so go by how many spells were seen
            spells = float(fit.times.sum(axis=0) @ fit.rates.sum(axis=1)) if system.link else np.inf
            spread = max(spread, gain / np.sqrt(max(spells, 1.0)))
        if _is_dense(log):
            checked, shortfall, noise = _check(log, refit, witness)
            gains[witness] = Gain(found[witness].gain, checked)
            if shortfall > max(T_MOCK * noise, NO_GAIN):
                gain, spread = min(gain - shortfall, max(checked, 0.0) + gain - found[witness].gain), max(spread, noise)
        if gain - T_RESAMPLES * spread <= 0:
            doubted, name = (gain, gain - T_RESAMPLES * spread, gain + T_RESAMPLES * spread), "floor"
            gain = spread = 0.0
    interval = (float(gain - T_RESAMPLES * spread), float(gain + T_RESAMPLES * spread))
    if name == "floor":
        text = wording.no_gain(system, floor.wait, unit, blind, doubted)
    else:
        text = wording.gain(system, floor.wait, unit, name, found, (gain, *interval))
    text += [] if checked is None else [wording.check(checked)]
    return Advice(name, threshold, floor_mse, gains, text, float(gain), interval, checked), found[name]


def _gain_on(system: System, tape: Tape, rule: Candidate, seed: int) -> float:
    assert rule.simple is not None
    return 1 - play(system, tape, *rule.simple, seed).mse / play(system, tape, floor_of(system)[0], 0.0, seed).mse


def _spread(system: System, fit: LinkFit, rule: Candidate, erasure: float | None) -> float:
    """The standard deviation of the gain over links that the log could as well have come from."""
    rng, gains = np.random.default_rng(0), []
    for _ in range(RESAMPLES):
        link = fit.resample(rng)
        link = link if erasure is None else link._replace(erasures=np.full(len(link.erasures), erasure))
        gains.append(_gain_on(system, tape_of(system, link, 2, 0.5), rule, 2))
    return float(np.std(gains, ddof=1))


def _is_dense(log: Log) -> bool:
    if log.times is None:
        return False
    enough = all(np.isfinite(part).sum() >= LEAST_TO_SPLIT / 3 for part in np.array_split(log.delays, 3))
    return enough and bool(np.median(np.diff(log.times)) <= DENSE * np.nanmean(log.delays))


def _check(log: Log, refit: Fitter, name: str) -> tuple[float, float, float]:
    """Tune the rule on the first two thirds of the log, and play it by the clock on the last.

    Return that gain, how far it falls short of the same on mock logs of the fitted link, and their standard deviation.
    A replay repeats a probe's delay until the next probe, which hides part of any gain: in the mock logs just as much.
    """
    assert log.times is not None
    split = 2 * log.delays.size // 3
    (system, fit), times = refit(slice(split)), log.times[split:] - log.times[split]
    found = candidates(system, fit, optimum=False)
    rule, link, rng, mocks = found.get(name, found["threshold"]), link_of(system), np.random.default_rng(0), []
    for seed in range(MOCK_LOGS):
        mocks.append(_gain_on(system, logged_tape(link.probe(times, rng), times, log.erasure), rule, seed))
    checked = _gain_on(system, logged_tape(log.delays[split:], times, log.erasure), rule, 0)
    return checked, float(np.mean(mocks)) - checked, float(np.std(mocks, ddof=1))
