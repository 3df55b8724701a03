"""An id that a user registers on one of ours works wherever ours do."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from toy_tasks import Lazy, Solved

from timely_env import register
from timely_env.agents import load_policy, meet_budget, pretrained, train
from timely_env.baselines import Sampler, baseline, oracle, score, score_online
from timely_env.wrappers import DiscreteWaits

BASE = "Timely/TimelineMAFBudget-v0"
register("Test/Lossy-v0", BASE, erasure=np.float64(0.6))
gym.register("Test/Plain-v0", "timely_env.env:TimelyEnv", max_episode_steps=99, kwargs={"task": BASE, "erasure": 0.6})
each_id = pytest.mark.parametrize("task", ["Test/Lossy-v0", "Test/Plain-v0"])
pytestmark = pytest.mark.filterwarnings("error")


def first_step(env):
    env.reset(seed=0)
    return env.step(np.zeros(env.action_space.shape, np.float32))[1]


@each_id
def test_it_is_our_task_with_those_keywords(task):
    env = gym.make(task)
    copies = (env, gym.make(EnvSpec.from_json(env.spec.to_json())), pickle.loads(pickle.dumps(env)))
    assert {first_step(one) for one in copies} == {first_step(gym.make(BASE, erasure=0.6))}
    for more in ({}, {"erasure": 0.2}, {"max_rate": 0.4}):
        theirs, ours = (
            score(baseline("threshold", name, **keywords), name, steps=2**12, **keywords)
            for name, keywords in ((task, more), (BASE, {"erasure": 0.6} | more))
        )
        assert theirs == ours
    assert oracle(task).value([0.5] * 3) == oracle(BASE, erasure=0.6).value([0.5] * 3)
    assert Sampler("optimal", task).reset() == Sampler("optimal", BASE, erasure=0.6).reset()


@each_id
def test_a_keyword_of_the_call_reaches_training_and_wrappers(task, tmp_path):
    theirs, ours = (train(name, "robbins-monro", steps=8000, erasure=0.1) for name in (task, BASE))
    theirs.save(tmp_path / "policy.npz")
    assert load_policy(tmp_path / "policy.npz")([0.3] * 3) == ours([0.3] * 3) and theirs.task == task
    wrapper = lambda env: gym.wrappers.TransformObservation(DiscreteWaits(env), lambda x: x, None)  # noqa: E731
    found = [score(lambda x: 3, name, steps=1024, wrapper=wrapper, erasure=0.1).mse for name in (task, BASE)]
    assert found[0] == found[1]
    kept = meet_budget(lambda observations: -observations[:, :1], task)
    assert score(kept, task, steps=2**16).budget_used == pytest.approx(1, abs=0.02)


def test_the_vector_environment_is_the_native_one():
    assert type(gym.make_vec("Test/Lossy-v0", 2)).__name__ == "TimelyVectorEnv"


def test_ids_stand_on_each_other_and_on_online_tasks():
    register("Test/Lossy-v1", "Test/Lossy-v0", max_rate=0.4, max_episode_steps=7)
    env = gym.make("Test/Lossy-v1")
    assert (env.unwrapped.erasure, env.unwrapped.max_rate, env.spec.max_episode_steps) == (0.6, 0.4, 7)
    assert baseline("floor", "Test/Lossy").metadata.task == "Test/Lossy-v1"
    del gym.registry["Test/Lossy-v1"]
    register("Test/Hidden-v0", "Unknown", erasure=0.4)
    found = [
        score_online("floor", task, lifetimes=2, steps=50, **more)
        for task, more in (("Test/Hidden-v0", {}), ("Unknown", {"erasure": 0.4}))
    ]
    assert found[0] == found[1]


def test_the_same_content_may_be_registered_again():
    register("Test/Lossy-v0", "TimelineMAFBudget", erasure=0.6)
    for task in (Lazy, "toy_tasks:Lazy"):
        register("Test/Again-v0", task, delay=2.0)


@pytest.mark.parametrize(
    ("arguments", "keywords", "words"),
    [
        (("Test/Lossy-v0", BASE), {"erasure": 0.5}, "other content"),
        (("Test/Lossy-v0", Solved), {}, "other content"),
        (("Timely/Mine-v0", BASE), {}, "namespace"),
        (("Scheduling-v0", BASE), {}, "namespace"),
        (("my task", BASE), {}, "the form"),
        (("Test/Bad-v0", BASE), {"erasure": 30}, "For 30%"),
        (("Test/Bad-v0", BASE), {"erasur": 0.3}, "Did you mean"),
        (("Test/Bad-v0", "CartPole-v1"), {}, "TaskModel"),
        (("Test/Bad-v0", Lazy()), {}, "not an instance"),
    ],
)
def test_refusals(arguments, keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        register(*arguments, **keywords)
    assert "Test/Bad-v0" not in gym.registry


def test_what_is_not_there_is_named():
    with pytest.raises(ValueError, match="module:Test/Nowhere-v0"):
        score(lambda x: x, "Test/Nowhere-v0")
    with pytest.raises(ValueError, match="Use train"):
        pretrained("Test/Lossy-v0")


def test_the_commands_find_an_id_by_its_module(timely, tmp_path):
    (tmp_path / "lab_tasks.py").write_text(
        "import timely_env\n"
        "timely_env.register('Test/Cli-v0', 'TimelineMAF', erasure=0.6)\n"
        "timely_env.register('Test/CliModel-v0', 'toy_tasks:Solved')\n"
    )
    own, ours = (
        timely("score", task, "threshold", "--steps", 1024, "--erasure", 0.2, "--json")[1]
        for task in ("lab_tasks:Test/Cli-v0", "TimelineMAF")
    )
    assert own.replace("Test/Cli", "Timely/TimelineMAF") == ours
    assert timely("solve", "--task", "Test/Cli-v0") == timely("solve", "--task", "TimelineMAF", "--erasure", 0.6)
    assert "1.9012" in timely("solve", "--task", "Test/CliModel-v0")[1]
    assert timely("score", "Test/CliModel-v0", "patient", "--steps", 1024)[0] == 0
    assert "unexpected keyword" in timely("score", "Test/CliModel-v0", "floor", "--erasure", 0.2)[2]
    assert "TaskModel" in timely("simulate", "Test/CliModel-v0", "floor")[2]
    assert timely("train", "Test/Cli-v0", "--agent", "robbins-monro", "--steps", 640)[0] == 0
    assert (tmp_path / "results" / "Test_Cli-v0_robbins-monro_seed0.npz").exists()
