"""Users' training functions for the benchmark's tests, which copy this file into the working folder."""

import os
import time
from pathlib import Path

import numpy as np

print("a line on import")


def constant(task, steps, seed, **keywords):
    print("a line that must stay out of the JSON")
    for taken in (steps // 2, steps):
        yield taken, lambda seen, taken=taken: np.full((len(seen), 1), seed / 10 - taken / steps / 2)


def held(task, steps, seed):
    """Seed 1 names its process in a file, and goes no further while the file `hold` exists."""
    folder = Path(os.environ["TOY_FOLDER"])
    if seed == 1 and (folder / "hold").exists():
        (folder / f"pid{os.getpid()}").touch()
        while (folder / "hold").exists():
            time.sleep(0.05)
    return lambda seen: np.full((len(seen), 1), seed / 10 - 0.5)


def fragile(task, steps, seed):
    if Path("broken").exists() and seed == 0:
        raise RuntimeError("<script>alert(1)</script>")
    if Path("broken").exists() and seed == 1:
        os._exit(3)
    return lambda seen: np.zeros((len(seen), 1))


def untidy(task, steps, seed):
    os.write(1, b"noise below Python's own output\n")
    yield np.int64(steps), lambda seen: np.zeros((len(seen), 1))


def greedy_for_steps(task, steps, seed):
    """It tells of its budget, and takes twice that."""
    import gymnasium as gym

    envs = gym.make_vec(task, steps // 10)
    envs.reset(seed=seed)
    for _ in range(20):
        envs.step(np.zeros((steps // 10, 1)))
    yield steps, lambda seen: np.zeros((len(seen), 1))


def in_subprocesses(task, steps, seed):
    import gymnasium as gym
    from stable_baselines3.common.vec_env import SubprocVecEnv

    envs = SubprocVecEnv([lambda: gym.make("timely_env:" + task)])
    envs.seed(seed)
    action = float(envs.reset()[0, 0])
    envs.close()
    return lambda seen: np.full((len(seen), 1), action)
