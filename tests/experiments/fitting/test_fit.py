import json

import numpy as np
import pytest
from helpers import PAPER, assert_refused
from scipy import signal

from timely_env import System, load_system, optimum, solve
from timely_env.dynamics import TIMELINE
from timely_env.experiments.fitting.link import fit_service, law_warnings, link_warnings
from timely_env.experiments.fitting.ou import fit_process
from timely_env.experiments.fitting.replay import replayed_mse
from timely_env.theory.optimum import floor_mse

THETA, SIGMA2 = 0.2, 3.0


def process(rng, count, theta=THETA):
    keep = np.exp(-theta)
    return 40 + signal.lfilter([np.sqrt(SIGMA2 / (2 * theta) * (1 - keep**2))], [1, -keep], rng.standard_normal(count))


def test_even_steps_give_least_squares():
    values = process(np.random.default_rng(0), 3000)
    keep, shift = np.polyfit(values[:-1], values[1:], 1)
    theta, found = -np.log(keep) / 5, fit_process(5.0 * np.arange(3000), values)
    sigma2 = np.var(values[1:] - keep * values[:-1] - shift) * 2 * theta / (1 - keep**2)
    assert [found.theta, found.sigma2] == pytest.approx([theta, sigma2], rel=1e-5)


def test_intervals_cover_the_truth_through_gaps():
    rng, fits = np.random.default_rng(1), []
    for _ in range(400):
        kept = np.flatnonzero(rng.random(3000) < 0.5)
        fits.append(fit_process(kept * 1.0, process(rng, 3000)[kept]))
    for name, truth in (("theta_interval", THETA), ("sigma2_interval", SIGMA2)):
        covered = np.mean([low < truth < high for low, high in (getattr(fit, name) for fit in fits)])
        assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 400)
    assert all(fit.reverts and fit.remembers and not fit.jumps for fit in fits)


def test_walks_and_noise_are_flagged():
    rng, times = np.random.default_rng(2), np.arange(500.0)
    false_alarms = np.mean([fit_process(times, rng.standard_normal(500).cumsum()).reverts for _ in range(200)])
    assert false_alarms < 0.05 + 3 * np.sqrt(0.95 * 0.05 / 200)
    assert not fit_process(times, rng.standard_normal(500)).remembers
    assert fit_process(times, np.where(times % 100 == 50, -999, process(rng, 500))).jumps


def test_link_warnings():
    rng = np.random.default_rng(3)
    assert link_warnings(rng.lognormal(0, 1, 3000)) == link_warnings(np.ones(50)) == []
    assert "correlated" in link_warnings(np.exp(process(rng, 3000) / 10))[0]
    assert "no finite mean" in link_warnings(rng.pareto(0.7, 3000))[0]


def test_a_long_log_is_stored_small_and_solves_the_same():
    delays = np.random.default_rng(4).lognormal(0, 1.5, 90_000)
    small = System(0.05, 1, **fit_service(delays, "sample"))
    assert len(small.service["values"]) <= 4000
    whole = solve(System(0.05, 1, service={"law": "sample", "values": delays}))
    assert [solve(small).threshold, solve(small).mse] == pytest.approx([whole.threshold, whole.mse], rel=1e-5)


@pytest.mark.parametrize(
    ("law", "draw", "parameters"),
    [
        ("gamma", lambda rng: rng.gamma(3, 2, 20_000), {"shape": 3}),
        ("lognormal", lambda rng: rng.lognormal(1, 0.7, 20_000), {"log_std": 0.7}),
        ("lomax", lambda rng: rng.pareto(2, 20_000), {"shape": 2}),
        ("uniform", lambda rng: rng.uniform(2, 5, 20_000), {"low": 2, "high": 5}),
    ],
)
def test_families(law, draw, parameters):
    delays = draw(np.random.default_rng(5))
    system = System(0.1, 1, **fit_service(delays, law))
    assert {name: system.service[name] for name in parameters} == pytest.approx(parameters, rel=0.08)
    assert system.service_rate == pytest.approx(1 / delays.mean())
    assert not law_warnings(system, delays) and law_warnings(
        system.replace(service={"law": "gamma", "shape": 0.2}), delays
    )


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("own_losses", [True, False])
def test_replaying_independent_delays_gives_the_theory(feedback, own_losses):
    rng, system = np.random.default_rng(6), PAPER.replace(feedback=feedback, max_rate=0.5)
    delays = np.where(rng.random(400_000) < 0.3 * own_losses, np.nan, rng.exponential(1, 400_000))
    found = [replayed_mse(system, name, delays, own_losses) for name in ("floor", "optimal")]
    assert found == pytest.approx([floor_mse(system, TIMELINE), optimum(system, "timeline").mse], abs=0.025)
    assert found[0] - found[1] == pytest.approx(
        floor_mse(system, TIMELINE) - optimum(system, "timeline").mse, abs=0.008
    )


def test_replay_keeps_the_logs_order():
    """For a slow process the MSE is the mean age, which is 1 + the mean of (own delay x next delay) / mean delay."""
    system = System(1e-9, 1, service={"law": "sample", "values": [0, 2]})
    assert replayed_mse(system, "floor", np.tile([0.0, 2.0], 16), True) == pytest.approx(1)
    assert replayed_mse(system, "floor", np.tile([0.0, 0, 2, 2], 8), True) == pytest.approx(2)


def test_command(timely, tmp_path):
    (tmp_path / "delays.csv").write_text("delay (s)\n" + "0\n2\n2\n0\n" * 10)
    command = ("fit", "--delays", "delays.csv", "--theta", 1e-5, "--sigma2", 1)
    status, out, _ = timely(*command)
    assert status == 0 and "column 'delay (s)'" in out and "less than 0.82842 s" in out and "8.58%" in out
    assert solve(load_system(tmp_path / "system.toml")).mse == pytest.approx(1.82838, rel=1e-5)
    assert_refused(timely(*command), "--force")
    assert_refused(timely(*command, "--out", "delays.csv", "--force"), "one of the logs")
    assert_refused(timely(*command[:-2], "--force"), "--sigma2")
    assert "Zero-wait is already best" in timely(*command, "--force", "--law", "constant")[1]
    budgeted = json.loads(
        timely(*command, "--force", "--max-rate", 0.5, "--erasure", 0.1, "--no-feedback", "--json")[1]
    )
    assert "break the budget" in budgeted["advice"]["text"][0] and not budgeted["system"]["feedback"]


def test_a_law_with_no_finite_mean_is_refused(timely, tmp_path):
    np.savetxt(tmp_path / "delays.txt", np.random.default_rng(7).pareto(0.6, 2000))
    assert_refused(
        timely("fit", "--delays", "delays.txt", "--theta", 1, "--sigma2", 1, "--law", "lomax"), "no finite mean"
    )
    assert not (tmp_path / "system.toml").exists()
