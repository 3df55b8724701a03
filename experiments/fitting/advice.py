"""What to do on a fitted system, and what it gains, on the real timeline."""

from dataclasses import dataclass

from timely_env.baselines import baseline, score
from timely_env.dynamics import TIMELINE
from timely_env.experiments.fitting.replay import replayed_mse
from timely_env.model.system import System
from timely_env.numerics.decay import Array
from timely_env.tasks import task_like
from timely_env.theory.optimum import best_plan, floor_mse
from timely_env.theory.renewal.theorems import solve

#: A gain below this share of the MSE is called none.
NO_GAIN = 1e-4
#: The theorems' rule is the simpler, so it is advised where it has at least this share of the best gain.
MOST = 0.8


@dataclass(frozen=True)
class Gain:
    """The share of the floor's MSE that a rule saves."""

    independent: float
    replayed: float


@dataclass(frozen=True)
class Advice:
    """`rule` is the baseline to use: `floor`, `threshold` or `optimal`."""

    rule: str
    threshold: float
    floor_mse: float
    gains: dict[str, Gain]
    text: list[str]


def advise(system: System, delays: Array, own_losses: bool, unit: str) -> Advice:
    """Compare the theorems' rule and the best one with the floor. `unit` follows each time in the text."""
    task, threshold = task_like(system, TIMELINE), solve(system).threshold
    best, floor = best_plan(system, TIMELINE), floor_mse(system, TIMELINE)
    theorem = baseline("threshold", task, system=system)
    regret = score(theorem, task, system=system, steps=2**21 // system.processes).regret
    replayed = {name: replayed_mse(system, name, delays, own_losses) for name in ("floor", "threshold", "optimal")}
    gains = {
        name: Gain(1 - mse / floor, 1 - replayed[name] / replayed["floor"])
        for name, mse in (("threshold", best.mse + regret), ("optimal", best.mse))
    }
    plain = f"a constant wait of {system.floor_wait:.4g}{unit}" if system.floor_wait else "zero-wait"
    top = "best" if best.exact else "best known"
    text = [f"Zero-wait would break the budget, so gains are over {plain}, the least that meets it."] * bool(
        system.floor_wait
    )
    if gains["optimal"].independent < NO_GAIN:
        text.append(f"{plain.capitalize()} is already {top}: no other rule saves even {NO_GAIN:.2%} of the MSE.")
        return Advice("floor", threshold, floor, gains, text)

    rule = "threshold" if gains["threshold"].independent >= MOST * gains["optimal"].independent else "optimal"
    simple, gain = _threshold_rule(system, f"{threshold:.5g}{unit}"), gains[rule]
    text.append(simple if rule == "threshold" else _age_rule(system, best.longest_wait, unit))
    text.append(
        f"Against {plain}, that {_change(gain.independent)} under independent draws of the delays, and "
        f"{_change(gain.replayed)} on the log replayed in its own order."
    )
    if gain.replayed <= 0:
        text.append(f"The log's order undoes the gain, so on this link keep to {plain}.")
    if rule == "optimal":
        other = gains["threshold"]
        text.append(
            f"A simpler rule: {simple} It {_change(other.independent)}, "
            f"and on the replayed log {_change(other.replayed)}."
        )
    return Advice(rule, threshold, floor, gains, text)


def _threshold_rule(system: System, threshold: str) -> str:
    retry = ", resending at once after a loss" if system.retry_chance else ""
    action = "Take a sample" if system.processes == 1 else "Sample the processes in turn"
    return f"{action}{retry}. If that took less than {threshold}, wait out the rest before you start again."


def _age_rule(system: System, longest: float, unit: str) -> str:
    if system.processes == 1 and system.feedback:
        return f"Sample whenever the link is free and the last sample that arrived is over {longest:.5g}{unit} old."
    return (
        f"Sample the processes in turn, and before each round wait for up to {longest:.4g}{unit}: longer the fresher "
        'the estimates are. baseline("optimal", task, system=FILE) gives the wait for any ages.'
    )


def _change(gain: float) -> str:
    return f"{'lowers' if gain >= 0 else 'raises'} the MSE by {abs(gain):.2%}"
