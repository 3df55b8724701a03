import json

import numpy as np
import pandas as pd
import pytest
from helpers import assert_covers, assert_refused

from timely_env.baselines import baseline
from timely_env.experiments import simulate


def run(name, task, steps, **fields):
    return simulate(baseline(name, task, **fields), task, steps, **fields)


@pytest.mark.parametrize("task", ["TimelineMAF", "TimelineRRBudget", "RenewalRR", "Scheduling"])
def test_the_signals_own_error_is_the_mse(task):
    found = run("threshold", task, 12_000, erasure=0.4)
    assert_covers(found.squared_error_interval, found.mse)
    assert np.ptp(found.squared_error_interval) < 0.1 * found.mse
    assert found.signals.var(axis=1) == pytest.approx([5, 2], rel=0.12)


@pytest.mark.parametrize(("task", "age"), [("TimelineMAF", 1 + 3 / (2 * 0.7)), ("TimelineRR", 1 + 1.5 + 2 * 0.3 / 0.7)])
def test_mean_age_of_zero_wait(task, age):
    """A service time, plus the mean time since the last delivery: E[X^2] / (2 E[X]) for gaps X."""
    found = run("zero-wait", task, 20_000, erasure=0.3)
    assert_covers(found.mean_age_interval, age)
    assert np.ptp(found.mean_age_interval) < 0.06 * age


@pytest.mark.parametrize("task", ["TimelineMAF", "TimelineHeavyTail", "TimelineRR", "SchedulingBlind"])
def test_the_log_has_every_sample(task):
    found = run("zero-wait", task, 3000, erasure=0.5, service={"law": "sample", "values": [0.5, 2]})
    events = found.events
    np.testing.assert_allclose(events.sampled_at[1:], events.finished_at[:-1])
    assert set((events.finished_at - events.sampled_at).round(6)) == {0.5, 2}
    assert len(events) / events.finished_at.max() == pytest.approx(found.rate)
    assert abs(events.erased.mean() - 0.5) < 4 * 0.5 / len(events) ** 0.5
    retried = events.process.diff().iloc[1:].to_numpy() == 0
    np.testing.assert_array_equal(retried, events.erased[:-1] & (task in ("TimelineMAF", "TimelineHeavyTail")))


def test_command(timely, tmp_path):
    arguments = ("simulate", "TimelineMAF", "optimal", "--steps", 200, "--out", "run")
    status, out, _ = timely(*arguments, "--json")
    assert status == 0 and json.loads(out)["mean_age"] > 0
    assert list(pd.read_csv(tmp_path / "run" / "events.csv")) == ["process", "sampled_at", "finished_at", "erased"]
    assert (tmp_path / "run" / "signals.png").stat().st_size > 20_000
    assert_refused(timely(*arguments), "--force")
    assert_refused(timely("simulate", "TimelineMAF", "optimal", "--steps", "1e9"), "steps")
