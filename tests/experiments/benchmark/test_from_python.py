import copy
import csv
import functools
import json
import pickle
from pathlib import Path

import gymnasium as gym
import pytest

import timely_env
from timely_env.agents import meet_budget
from timely_env.baselines import baseline, score
from timely_env.experiments import run_benchmark

TASK = "Timely/RenewalMAFBudget-v0"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def line(seen):
    return 0.1 - 1.3 * seen


def roll(env, steps):
    env.reset(seed=0)
    for _ in range(steps):
        env.step(env.action_space.sample())
    return env


def planner(task, steps, seed):
    env = roll(gym.make(task), 100)
    roll(copy.deepcopy(env), 200), roll(pickle.loads(pickle.dumps(env.unwrapped)), 300)
    roll(gym.make_vec(task, 2, "async", vector_kwargs={"context": "fork"}), 250).close()
    yield 100, line


def picker(task, steps, seed):
    timely_env.solve(gym.make(task).unwrapped.system)
    return max((line, baseline("floor", task)), key=lambda policy: score(policy, task, steps=2048).score)


def test_every_step_and_all_help_is_counted():
    agents = {"planner": planner, "picker": picker, "shifter": lambda task, steps, seed: meet_budget(line, task, steps)}
    rows, report = run_benchmark(agents, tasks=TASK, steps=1000, out="out")
    found = {row["policy"]: (row["steps"], row["over_steps"], row["used"]) for row in rows if row["seed"] == 0}
    assert found == {
        "planner": (1100, True, []),
        "picker": (4096, True, ["score", "baseline", "solver"]),
        "shifter": (984, False, []),
    }
    assert "picker (over its steps) (used score, baseline, solver)" in report.read_text()
    with Path("out/results.csv").open() as file:
        written = [float(row["constrained_score"]) for row in csv.DictReader(file)]
    assert written == [row["constrained_score"] for row in rows]
    assert json.loads(Path("out/benchmark.json").read_text())["constrained"]


def test_a_function_resumes_only_with_out_and_then_with_a_warning():
    def run(action, **more):
        hidden = functools.cache(lambda: action)
        return run_benchmark({"mine": lambda task, steps, seed: lambda seen: hidden() + 0 * seen}, tasks=TASK, **more)

    first, edited = run(-0.5), run(-0.4)
    assert edited.report != first.report and edited.rows[0]["rate"] < first.rows[0]["rate"]
    with pytest.warns(UserWarning, match="kept 1 old run of mine.*can't tell") as told:
        resumed = run(-0.5, out=first.report.parent, seeds=2)
    assert told[0].filename == __file__
    assert resumed.rows[0] == first.rows[0] == resumed.rows[1] | {"seed": 0}


def test_a_function_resumes_a_folder_that_holds_a_digest_of_it():
    agents = {"mine": lambda env, seed: roll(env, 5)}
    options = {"tasks": "UnknownAge", "steps": 5, "seeds": 1, "out": "out"}
    rows = run_benchmark(agents, "online-v1", **options).rows
    path = Path("out/benchmark.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"code": {"mine": [["mine", "..", "0123456789abcdef"]]}}))
    with pytest.warns(UserWarning, match="kept 1 old run"):
        assert run_benchmark(agents, "online-v1", **options).rows == rows


def test_bad_agents():
    for agents, cause in (([line, line], "taken"), ({"ppo": line}, "taken"), (3, "function"), ("pop", "unknown agent")):
        with pytest.raises((TypeError, ValueError), match=cause):
            run_benchmark(agents, tasks=TASK)
    with pytest.raises(ValueError, match=r"1 runs failed.*unexpected keyword"):
        run_benchmark(line, tasks=TASK)
