"""The preemption example reaches the published optimum, and agrees with Timely where it does not preempt."""

import importlib

import gymnasium as gym
import pytest
from helpers import ROOT

from timely_env import System, optimum
from timely_env.baselines import baseline, score

#: Exponential delays of mean 1, and a cost of 1 for each sample: Li, Ince and Uysal, arXiv 2601.16624.
PUBLISHED = 1 + 2**0.5


@pytest.fixture(scope="module")
def example():
    before = set(gym.registry)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")
        yield importlib.import_module("preemption")
    for task in set(gym.registry) - before:
        del gym.registry[task]


def test_the_solver_reaches_the_published_optimum(example):
    assert example.Preemption().optimal_mse == pytest.approx(PUBLISHED, abs=1e-4)


@pytest.mark.parametrize(
    ("task", "least_gain"),
    [("Lab/Preemption-v0", 0.05), pytest.param("Lab/PreemptionHeavyTail-v0", 0.45, marks=pytest.mark.slow)],
)
def test_simulation_confirms_the_solver(example, task, least_gain):
    result = score(baseline("optimal", task), task, steps=2**19)
    low, high = result.mse_interval  # about four standard errors wide
    assert result.exact and result.gain > least_gain
    assert result.mse == pytest.approx(gym.make(task).unwrapped.model.optimal_mse, abs=high - low)


@pytest.mark.parametrize(("sigma", "service"), [(None, "exponential"), (1.5, {"law": "lognormal", "log_std": 1.5})])
def test_free_samples_without_preemption_give_timelys_optimum(example, sigma, service):
    cost, _ = example.solve_without_preemption(example.Preemption(sigma).delay, sample_cost=0)
    assert cost == pytest.approx(optimum(System(theta=0, sigma2=1, service=service)).mse, rel=1e-4)
