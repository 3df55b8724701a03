import copy
import pickle
import threading

import numpy as np
import pytest
from helpers import python

import timely_env
from timely_env.agents import meet_budget, pretrained
from timely_env.baselines import Sampler
from timely_env.experiments import fit
from timely_env.wrappers import DiscreteWaits


def play(sampler, decision, seed, signals=0):
    """The decisions on a fast and lossy link, after `decision`."""
    rng, decisions = np.random.default_rng(seed), [decision]
    for _ in range(151):
        outcome = () if decisions[-1].process is None else (0.3 * rng.exponential() ** 2, rng.random() < 0.4)
        decisions.append(sampler.step(*outcome, **({"readings": 3 * rng.normal(size=signals)} if signals else {})))
    return decisions


def assert_copies_are_exact(original, signals=0):
    """Returns the copies. Any state that they shared would be moved on by whichever ran first."""
    decision = play(original, original.reset(**({"readings": np.zeros(signals)} if signals else {})), 0, signals)[-1]
    copies = [copy.copy(original), copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    expected = play(original, decision, 1, signals)
    assert all(play(one, decision, 1, signals) == expected for one in copies)
    return copies


@pytest.mark.parametrize("name", ["optimal", "threshold", "pretrained"])
@pytest.mark.parametrize("task", ["RenewalMAF", "TimelineRRBudget", "SchedulingBudget", "Fading", "SensingBudget"])
def test_timelys_own_policies(name, task):
    policy = pretrained(task) if name == "pretrained" else name
    assert_copies_are_exact(Sampler(policy, task, keep_budget=True), 2 * ("Sensing" in task))


def test_a_closure_with_memory_and_noise():
    rng, calls = np.random.default_rng(0), 0

    def policy(seen):
        nonlocal calls
        calls += 1
        return np.sin(calls) / 2 + rng.uniform(-0.5, 0.5, (len(seen), 1))

    assert_copies_are_exact(Sampler(policy, "TimelineMAF", keep_budget=True))


def test_a_policy_behind_a_wrapper():
    def policy(seen):
        return (seen[:, 0] < 0.2).astype(int)

    wrapped = Sampler(policy, "TimelineMAF", wrapper=lambda env: DiscreteWaits(env, [0, 2]), keep_budget=True)
    assert_copies_are_exact(wrapped)


@pytest.mark.parametrize("own", [True, False])
def test_a_policy_shifted_to_meet_the_budget(own):
    task = "TimelineMAFBudget"
    kept = meet_budget(pretrained(task) if own else lambda seen: -seen[:, :1], task)
    assert_copies_are_exact(Sampler(kept, task, keep_budget=True))


def test_what_a_fit_returns():
    found = fit(delays=0.1 * np.random.default_rng(0).lognormal(-0.72, 1.2, 500), theta=0.05, sigma2=1)
    assert_copies_are_exact(pickle.loads(pickle.dumps(found)).sampler(rule=found.advice.candidate))
    trial = found.trial(block=0.5)
    assert all(one.result() == trial.result() for one in assert_copies_are_exact(trial))


def test_a_pickle_goes_on_in_another_process(tmp_path):
    sampler, path = Sampler("optimal", "Fading"), tmp_path / "sampler.pickle"
    play(sampler, sampler.reset(), 0)
    path.write_bytes(pickle.dumps(sampler))
    assert python(f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')).step(1.0))") == f"{sampler.step(1.0)}\n"


@pytest.mark.parametrize("save", [copy.copy, copy.deepcopy, pickle.dumps])
def test_a_policy_that_cannot_be_copied_is_refused(save):
    lock = threading.Lock()
    with pytest.raises(pickle.PicklingError, match=r"its policy cannot.*lock"):
        save(Sampler(lambda seen: seen[:, :1] * lock.locked(), "TimelineMAF"))


def test_a_pickle_of_another_version_is_refused(monkeypatch):
    saved = pickle.dumps(Sampler("floor", "TimelineMAF"))
    monkeypatch.setattr(timely_env, "__version__", "99")
    with pytest.raises(pickle.UnpicklingError, match="this is Timely 99"):
        pickle.loads(saved)
