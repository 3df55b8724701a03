import json

import numpy as np
import pytest
from helpers import assert_refused
from scipy import signal

from timely_env import System, load_system, solve
from timely_env.experiments.fitting.cautions import correlation
from timely_env.experiments.fitting.ou import fit_process
from timely_env.experiments.fitting.service import fit_service, law_warnings, tail_warnings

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
    assert tail_warnings(rng.lognormal(0, 1, 3000)) == tail_warnings(np.ones(50)) == []
    assert correlation(np.exp(process(rng, 3000) / 10)) > 0.7 and correlation(rng.random(3000)) == 0
    assert "no finite mean" in tail_warnings(rng.pareto(0.7, 3000))[0]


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


def test_command(timely, tmp_path):
    (tmp_path / "delays.csv").write_text(
        "delay (s)\n" + "".join(f"{delay}\n" for delay in np.random.default_rng(0).permutation([0, 2] * 200))
    )
    command = ("fit", "--delays", "delays.csv", "--theta", 1e-5, "--sigma2", 1)
    status, out, _ = timely(*command)
    assert status == 0 and "column 'delay (s)'" in out and "less than 0.82842 s" in out and "8.58%" in out
    assert solve(load_system(tmp_path / "system.toml")).mse == pytest.approx(1.82838, rel=1e-5)
    assert_refused(timely(*command), "--force")
    assert_refused(timely(*command, "--out", "delays.csv", "--force"), "one of the logs")
    assert_refused(timely(*command[:-2], "--force"), "--sigma2")
    assert "waiting gains nothing here" in timely(*command, "--force", "--law", "constant")[1]
    budgeted = json.loads(
        timely(*command, "--force", "--max-rate", 0.5, "--erasure", 0.1, "--no-feedback", "--json")[1]
    )
    assert "budget" in budgeted["advice"]["text"][0] and not budgeted["system"]["feedback"]


def test_a_law_with_no_finite_mean_is_refused(timely, tmp_path):
    np.savetxt(tmp_path / "delays.txt", np.random.default_rng(7).pareto(0.6, 2000))
    assert_refused(
        timely("fit", "--delays", "delays.txt", "--theta", 1, "--sigma2", 1, "--law", "lomax"), "no finite mean"
    )
    assert not (tmp_path / "system.toml").exists()
