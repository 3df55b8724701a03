"""`RecordRegret`: its sums agree with `score`, wherever it lies among other wrappers and however episodes restart."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import assert_covers

from timely_env.baselines import baseline, oracle, score
from timely_env.baselines.scoring.adapters.adapt import adapt
from timely_env.tasks.registry import task_id
from timely_env.wrappers import RecordRegret, VectorRecordRegret

TASK = "Timely/TimelineMAF-v0"


@pytest.mark.parametrize(
    "task", ["RenewalRRBudget", "TimelineMAF", "TimelineRR", "SchedulingBudget", "Outage", "Fading", "SensingBudget"]
)
def test_the_floors_regrets_add_up_to_its_gap(task):
    env, policy = VectorRecordRegret(gym.make_vec(task_id(task), 512, max_episode_steps=-1)), baseline("floor", task)
    seen, state = env.reset(seed=0)[0], None
    for _ in range(500):
        actions, state = policy.predict(seen, state)
        seen = env.step(actions)[0]
    result = env.score()
    assert_covers(result.interval, 0)
    assert np.ptp(result.interval) < 0.08


def test_its_constrained_score_is_that_of_score():
    env = VectorRecordRegret(gym.make_vec("Timely/TimelineMAFBudget-v0", 512))
    env.reset(seed=0)
    for _ in range(400):
        env.step(np.full((512, 1), -0.3))
    found, direct = env.score(), score(lambda seen: np.full((len(seen), 1), -0.3), "TimelineMAFBudget", steps=2**19)
    allowed = np.ptp(found.constrained_interval) + np.ptp(direct.constrained_interval)
    assert abs(found.constrained_score - direct.constrained_score) < allowed < found.score - found.constrained_score


@pytest.mark.parametrize("above", [False, True])
def test_other_wrappers_change_nothing(above):
    def others(env):
        return gym.wrappers.RescaleAction(gym.wrappers.NormalizeObservation(env), np.float32(0), np.float32(1))

    env = RecordRegret(others(gym.make(TASK))) if above else others(RecordRegret(gym.make(TASK)))
    plain, best = gym.make(TASK), oracle(TASK)
    env.reset(seed=3)
    seen = plain.reset(seed=3)[0]
    for action in np.linspace(0, 1, 9, dtype=np.float32)[:, None]:
        assert env.step(action)[4]["regret"] == pytest.approx(best.regret(seen, 2 * action - 1), rel=1e-4, abs=1e-6)
        seen = plain.step(2 * action - 1)[0]


@pytest.mark.parametrize(
    ("kind", "mode"),
    [
        *((kind, mode) for kind in ("vector_entry_point", "sync") for mode in ("NextStep", "SameStep")),
        ("sync", "Disabled"),
        ("async", "NextStep"),
    ],
)
def test_every_autoreset_mode(kind, mode):
    option = {"autoreset_mode": AutoresetMode(mode)}
    keywords = option if kind == "vector_entry_point" else {"vector_kwargs": option}
    env, best = VectorRecordRegret(gym.make_vec(TASK, 2, kind, max_episode_steps=3, **keywords)), oracle(TASK)
    seen, actions, regret, time = env.reset(seed=0)[0], np.full((2, 1), -0.5, np.float32), 0.0, 0.0
    for _ in range(10):
        after, _, _, truncated, infos = env.step(actions)
        step = infos.get("final_info", infos)
        assert step["regret"] == pytest.approx(best.regret(seen, actions) * (step["duration"] > 0), rel=1e-4)
        regret, time = regret + step["regret"].sum(), time + step["duration"].sum()
        seen = env.reset()[0] if mode == "Disabled" and truncated.any() else after
    assert env.score().regret == pytest.approx(regret / time)
    env.close()


def test_refusals():
    with pytest.raises(ValueError, match="best known"):
        RecordRegret(gym.make("Timely/SchedulingFleet-v1"))
    with pytest.raises(ValueError, match="Step the environment first"):
        RecordRegret(gym.make(TASK)).score()


def test_the_regions_of_the_picture_add_up_to_the_lost_score():
    runner = adapt(baseline("zero-wait", "RenewalMAF"), "RenewalMAF", {})
    regions = runner.problem.regret_by_region(runner.drive, runner.widths, 0)
    assert sum(regions["regret"]) == pytest.approx(1, abs=0.05)
    assert not any(regions["choice"]) and regions["best_choice"][0] > 1
