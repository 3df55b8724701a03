"""Redraw the docs' pictures that need no training: the paper's figures, a run's signals and the animation."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image

from timely_env.baselines import baseline
from timely_env.experiments import simulate
from timely_env.experiments.output.plotting import to_png
from timely_env.experiments.paper.figures import CHARTS, draw

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"
TASK = "Timely/TimelineMAFBudget-v0"
HIDDEN_STEPS, FRAMES, FRAME_MILLISECONDS = 10, 24, 500


def animation() -> list[Image.Image]:
    """Frames of the optimal policy, once the plot has filled."""
    env, policy = gym.make(TASK, render_mode="rgb_array"), baseline("optimal", TASK)
    observation, frames = env.reset(seed=0)[0], []
    for step in range(HIDDEN_STEPS + FRAMES):
        observation = env.step(policy(observation))[0]
        if step >= HIDDEN_STEPS:
            frames.append(Image.fromarray(np.asarray(env.render())).quantize(48))
    return frames


if __name__ == "__main__":
    for name, chart in CHARTS.items():
        (PICTURES / f"{name}.png").write_bytes(to_png(draw(chart)[0], dpi=80))
    run = simulate(baseline("optimal", TASK), TASK, steps=100)
    (PICTURES / "signals.png").write_bytes(to_png(run.plot(f"optimal on {TASK}"), dpi=80))
    first, *rest = animation()
    first.save(PICTURES / "episode.gif", save_all=True, append_images=rest, duration=FRAME_MILLISECONDS, loop=0)
