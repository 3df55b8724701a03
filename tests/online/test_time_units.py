"""An online task gives the same runs and scores in whatever unit its times are written."""

import gymnasium as gym
import numpy as np
import pytest

from timely_env import System
from timely_env.baselines import score_online

UNITS = [3600, 1e-9]


def processes(unit):
    return {"theta": (0.0, 0.5 / unit), "sigma2": (1 / unit, 2 / unit), "max_rate": 0.6 / unit}


def whole_system(unit):
    return {"system": System((0.1 / unit, 0.5 / unit), (1 / unit, 2 / unit), service_rate=1 / unit, erasure=0.2)}


def service_rate(unit):
    return processes(unit) | {"service_rate": 1 / unit}


def service_times(unit):
    return processes(unit) | {"service": {"law": "discrete", "values": [0, 4 * unit], "probabilities": [0.75, 0.25]}}


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("keywords", [whole_system, service_rate, service_times])
def test_the_agent_sees_the_same_run(keywords, unit):
    def run(unit):
        envs = gym.make_vec("Timely/Changing-v0", 8, **keywords(unit))
        envs.reset(seed=0)
        steps = [envs.step(np.full((8, 1), action)) for action in np.linspace(-1, 1, 9)]
        return np.array([[*seen.T, reward, info["wait"] / unit] for seen, reward, _, _, info in steps])

    assert run(unit) == pytest.approx(run(1), rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1, *UNITS])
def test_the_optimum_scores_one(unit):
    result = score_online("optimal", "Unknown", lifetimes=2, steps=200, **whole_system(unit))
    assert result.score == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("keywords", [whole_system, service_rate, service_times])
@pytest.mark.parametrize(
    "learner", ["floor", "plug-in", "robbins-monro", pytest.param("ppo-dual", marks=pytest.mark.training)]
)
def test_a_learner_gets_the_same_score(learner, keywords):
    plain, *others = (
        score_online(learner, "Unknown", lifetimes=1, steps=150, **keywords(unit)).score for unit in (1, *UNITS)
    )
    assert others == pytest.approx([plain] * len(UNITS), rel=1e-3, abs=1e-3)
