"""The docs' examples run as they are written, and their links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import pytest
from helpers import ROOT

from timely_env.tasks import TASKS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: Sections that need the `ecosystem` extra.
HEAVY = ("Recurrent policies", "Video", "RL Baselines3 Zoo", "Minari")


def examples():
    """The blocks marked `python` or `bash`: of each recipe, and of each other page as a whole."""
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for section in re.split(r"(?m)^## ", text) if page.name == "recipes.md" else [text]:
            if blocks := re.findall(r"(?ms)^```(python|bash)\n(.*?)^```", section):
                title = section.partition("\n")[0].lstrip("# ")
                mark = pytest.mark.ecosystem if title in HEAVY else pytest.mark.training
                yield pytest.param(blocks, id=f"{page.stem}: {title}", marks=mark)


@pytest.mark.parametrize("blocks", list(examples()))
def test_examples_run(blocks, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MINARI_DATASETS_PATH": str(tmp_path)}
    for language, code in blocks:
        (tmp_path / "example").write_text(code)
        command = [sys.executable, "example"] if language == "python" else ["bash", "-e", "example"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.ecosystem
def test_zoo_settings_cover_every_task():
    import yaml

    assert set(yaml.safe_load((ROOT / "agents" / "zoo.yml").read_text())) == set(TASKS)


@pytest.mark.ecosystem
def test_the_wheel_holds_one_name_and_all_its_data(tmp_path):
    shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "results", "*.egg-info", "__pycache__")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, tmp_path / "source"], check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = {name for name in wheel.namelist() if ".dist-info/" not in name}
    expected = set()
    for folder in ("timely_env", "baselines", "agents", "experiments"):
        files = (
            path.relative_to(tmp_path / "source")
            for path in (tmp_path / "source" / folder).rglob("*")
            if path.is_file()
        )
        expected |= {"timely_env/" + path.as_posix().removeprefix("timely_env/") for path in files}
    assert names == expected


@pytest.mark.ecosystem
def test_each_row_of_the_scoring_table(timely, monkeypatch):
    import gymnasium as gym
    import torch
    from rl_zoo3.train import train
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from timely_env.agents import TimelyVecEnv, pretrained
    from timely_env.baselines import score

    def wrap(env):
        return gym.wrappers.FrameStackObservation(env, 2)

    task = "Timely/RenewalMAF-v0"
    policy, statistics, module = pretrained(task), VecNormalize(TimelyVecEnv(task)), torch.nn.Linear(1, 1)
    model, stacked = PPO("MlpPolicy", statistics, n_steps=64).learn(64), PPO("MlpPolicy", wrap(gym.make(task))).policy
    policy.save("policy.npz"), model.save("model.zip"), statistics.save("statistics.pkl")
    Path("mine.py").write_text("def function(seen):\n    return -seen\n")
    Path("zoo.yml").write_text(f"{task}: {{policy: MlpPolicy, n_timesteps: 64, n_steps: 64}}")
    monkeypatch.setattr("sys.argv", f"zoo --env {task} -conf zoo.yml --eval-freq -1".split())
    train()
    names = {"function": lambda seen: -seen, "loaded": PPO.load("model.zip"), "score": partial(score, steps=1024)}
    names |= {"task": task, "policy": policy, "model": model, "statistics": statistics, "module": module}
    lines = re.findall(r"(?m)\| `((?:score\(|timely score).*)` \|$", (ROOT / "docs" / "scoring.md").read_text())
    assert len(lines) == 10
    for line in lines:
        if line.startswith("timely"):
            assert timely(*line.split()[1:], "--steps", 1024)[0] == 0, line
        else:
            assert eval(line, names | {"stacked": stacked, "wrap": wrap}).score < 1.2, line
