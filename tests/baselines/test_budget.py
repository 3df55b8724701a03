import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from timely_env.baselines import Sampler
from timely_env.baselines.deployment.debt import CREDIT, LIMIT

ROUNDING = 1e-6


def run(sampler, samples, mean_delay, erasure=0.0, signals=0):
    """Each decision, and the time at which each sample ended. Any signals swing widely."""
    rng, now, ends, decisions = np.random.default_rng(0), 0.0, [], []

    def readings():
        return {"readings": 5 * rng.standard_normal(signals)} if signals else {}

    decisions.append(sampler.reset(**readings()))
    while len(ends) < samples:
        wait, process = decisions[-1]
        outcome = () if process is None else (mean_delay * rng.exponential(), rng.random() < erasure)
        now += wait + sum(outcome[:1])
        ends += [now] * (process is not None)
        decisions.append(sampler.step(*outcome, **readings()))
    return decisions, np.array(ends)


def test_on_a_link_twice_as_fast_the_rate_is_the_budget():
    ends = run(Sampler("optimal", "TimelineMAF", keep_budget=True), 20_000, 0.5, 0.3)[1]
    assert 20_000 / ends[-1] == pytest.approx(1.5, rel=0.01)


@pytest.mark.parametrize(
    ("policy", "task", "budget", "erasure", "signals"),
    [
        ("zero-wait", "RenewalMAFBudget", 0.5, 0.3, 0),
        ("zero-wait", "TimelineRRBudget", 0.5, 0.3, 0),
        ("threshold", "TimelineMAFBudget", 0.5, 1.0, 0),  # a cycle that never ends
        ("zero-wait", "SchedulingBudget", 0.5, 0.3, 0),
        ("zero-wait", "Outage", 0.25, 0.3, 0),
        ("zero-wait", "SensingPair", 1.5, 0.3, 2),
        ("optimal", "Sensing", 1.5, 0.0, 1),
    ],
)
def test_every_dynamics_keeps_the_budget_and_says_so_once(policy, task, budget, erasure, signals):
    with pytest.warns(UserWarning, match="keep_budget=False") as warned:
        ends = run(Sampler(policy, task), 800, 0.01, erasure, signals)[1]
    debts = np.arange(1, 801) - budget * ends
    assert len(warned) == 1 and 100 < debts[-1] <= debts.max() <= LIMIT + ROUNDING
    with warnings.catch_warnings(action="error"):
        assert 800 - budget * run(Sampler(policy, task, keep_budget=False), 800, 0.01, erasure, signals)[1][-1] > 600


@pytest.mark.parametrize(("task", "erasure"), [("TimelineMAFBudget", 0.3), ("RenewalRRBudget", 0.3)])
def test_on_the_models_own_link_no_decision_changes(task, erasure):
    kept, free = (run(Sampler("optimal", task, keep_budget=keep), 3000, 1.0, erasure)[0] for keep in (None, False))
    assert kept == free


@pytest.mark.parametrize(
    ("task", "keywords"),
    [
        ("TimelineMAFBudget", {}),
        ("TimelineMAFBudget", {"erasure": 0.95}),
        ("TimelineMAFBudget", {"theta": [0.01] * 100, "sigma2": [1] * 100}),
        ("TimelineRRBudget", {"theta": [0.01] * 100, "sigma2": [1] * 100}),
        ("RenewalMAFBudget", {"erasure": 0.95}),
        ("RenewalRRBudget", {"theta": [0.01] * 30, "sigma2": [1] * 30}),
        ("SchedulingBudget", {}),
        ("Outage", {}),
        ("SensingBudget", {}),
    ],
)
def test_no_run_of_delays_and_losses_takes_it_past_the_limit(task, keywords):
    sampler, budget = Sampler("zero-wait", task, keep_budget=True, **keywords), 0.25 if task == "Outage" else 0.5
    readings = {"readings": [0.0, 0.0]} if "Sensing" in task else {}

    @settings(max_examples=10)
    @example([(0.0, False, 600), (0.0, True, 100)])
    @given(st.lists(st.tuples(st.sampled_from([0.0, 0.01, 1.0, 50.0]), st.booleans(), st.integers(1, 250)), max_size=5))
    def check(runs):
        decision, debt = sampler.reset(**readings), 0.0
        for delay, lost in (outcome for *outcome, count in runs for _ in range(count)):
            while decision.process is None:
                debt, decision = debt - budget * decision.wait, sampler.step(**readings)
            debt += 1 - budget * decision.wait
            assert debt <= LIMIT + ROUNDING
            debt, decision = debt - budget * delay, sampler.step(delay, lost, **readings)

    check()


def test_a_quiet_period_buys_a_limited_burst():
    sampler = Sampler("zero-wait", "SchedulingBudget", keep_budget=True)
    sampler.reset()
    sampler.step(1e9)
    burst = next(count for count in range(10_000) if sampler.step(0.0).wait)
    assert LIMIT < burst < CREDIT + LIMIT


@pytest.mark.parametrize("task", ["TimelineMAFBudget", "SchedulingBudget"])
def test_the_policy_sees_the_waits_that_were_added(task):
    shown = []

    def eager(observations):
        shown.append(observations[0, -2:])
        return np.tile([-1.0, *np.eye(2)[len(shown) % 2]][: 1 if "Timeline" in task else 3], (len(observations), 1))

    sampler, rng, now, taken = Sampler(eager, task, keep_budget=True, max_wait=0.1), np.random.default_rng(0), 0, [0, 0]
    decision, unit = sampler.reset(), 2 / 0.7
    for count in range(1500):
        lost, asked = rng.random() < 0.8, len(shown)
        taken[decision.process] = taken[decision.process] if lost else now + decision.wait
        now, decision = now + decision.wait + 0.01, sampler.step(0.01, lost)
        if len(shown) > asked and count > 100:
            assert unit * shown[-1] / (1 - shown[-1]) == pytest.approx(now - np.array(taken), rel=1e-3)
    assert now > 2000


def test_keep_budget_is_a_boolean():
    with pytest.raises(ValueError, match="keep_budget"):
        Sampler("floor", "TimelineMAF", keep_budget="no")
