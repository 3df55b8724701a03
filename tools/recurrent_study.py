"""How far a recurrent `ppo-jax` gets on `Fading`, which hides the link's state, given many more steps.

python tools/recurrent_study.py --steps 1e8 --seeds 0 1 2
"""

import argparse
import time
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from timely_env.agents import meet_budget
from timely_env.agents.learners.ppo_jax.algorithm import PPO, Learner
from timely_env.agents.learners.ppo_jax.networks import ActorCritic, new_layers, perceptron
from timely_env.agents.learners.ppo_jax.training import rounds
from timely_env.agents.settings import settings_for
from timely_env.baselines import score
from timely_env.experiments.benchmark.protocol import protocol_table
from timely_env.tasks.registry import make_problem

TASK = "Timely/Fading-v0"
#: Laid over the settings of `ppo-jax`. Gradients reach back to the start of a round.
SETTINGS = {"envs": 256, "n_steps": 64, "minibatches": 2, "gamma": 0.99, "learning_rate": 4e-3}
#: The share of the steps that go to `meet_budget`, up to a most.
BUDGET_SHARE, MOST_BUDGET_STEPS = 0.1, 4_000_000


@dataclass(frozen=True)
class RecurrentActorCritic(ActorCritic):
    """The actor and the critic both read the observation and one gated recurrent unit (Cho and others, 2014)."""

    units: int = 8

    def init(self, key: Array, inputs: int, actions: int, values: int) -> dict[str, Any]:
        """The update gates start nearly shut, so that the units remember for 4 to 64 steps."""
        keys = jax.random.split(key, 3)
        ((weight, bias),) = new_layers(keys[0], (inputs, 3 * self.units), 0.5)
        bias = bias.at[: self.units].set(-jnp.linspace(jnp.log(3), jnp.log(63), self.units))
        recurrent = new_layers(keys[1], (self.units, 3 * self.units), 0.5)[0][0]
        heads = super().init(keys[2], inputs + self.units, actions, values)
        return heads | {"input": [(weight, bias)], "recurrent": recurrent}

    def blank_memory(self, copies: int) -> Array:
        return jnp.zeros((self.units, copies), jnp.float32)

    def __call__(self, weights: dict[str, Any], memory: Array, inputs: Array) -> tuple[Array, Array, Array]:
        def remember(memory: Array, driven: Array) -> tuple[Array, Array]:
            new, old = jnp.split(driven, 3), jnp.split(weights["recurrent"] @ memory, 3)
            update, reset = jax.nn.sigmoid(new[0] + old[0]), jax.nn.sigmoid(new[1] + old[1])
            memory += update * (jnp.tanh(new[2] + reset * old[2]) - memory)
            return memory, memory

        memory, memories = jax.lax.scan(remember, memory, perceptron(weights["input"], inputs).swapaxes(0, 1))
        return super().__call__(weights, memory, jnp.concatenate([inputs, memories.swapaxes(0, 1)]))


def policy_of(ppo: PPO, learner: Learner) -> Any:
    """The deterministic actor, as a function that hands back its memory."""

    @jax.jit
    def act(observations: Array, state: Array | None = None) -> tuple[Array, Array]:
        memory = ppo.networks.blank_memory(len(observations)) if state is None else state
        memory, outputs, _ = ppo.networks(learner.weights, memory, learner.inputs(ppo.features(observations)))
        return outputs[:, 0].T, memory

    return act


def study(steps: int, seed: int) -> str:
    """One run, scored as under `3m-v2`, as a row of a table."""
    problem, protocol, started = make_problem(TASK, {}), protocol_table("3m-v2"), time.process_time()
    kept_back = min(round(BUDGET_SHARE * steps), MOST_BUDGET_STEPS)
    settings = settings_for("ppo-jax", TASK, problem) | SETTINGS | {"steps": steps - kept_back}
    *_, (_, ppo, learners) = rounds(TASK, problem, settings, [seed], RecurrentActorCritic((16, 16), (16, 16)), False)
    policy = meet_budget(policy_of(ppo, learners()[0]), TASK, kept_back, seed, max_episode_steps=-1)
    seconds = time.process_time() - started
    result = score(policy, TASK, protocol["scoring_seed"], steps=protocol["scoring_steps"])
    return f"| {steps:,} | {seed} | {result.score:.3f} | {result.constrained_score:.3f} | {seconds:.0f} s |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=float, nargs="+", default=[1e8])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    print("| steps | seed | score | constrained score | CPU time |\n|--:|--:|--:|--:|--:|")
    for steps in options.steps:
        for seed in options.seeds:
            print(study(int(steps), seed), flush=True)
