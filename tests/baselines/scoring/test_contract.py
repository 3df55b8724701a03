"""The one way to call a policy: what it is given, what is refused, and that it is left as it was."""

import functools
import json
import keyword

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT
from hypothesis import example, given, settings
from hypothesis import strategies as st

from timely_env.baselines import score
from timely_env.baselines.scoring.adapters.contract import TEMPLATE

pytestmark = pytest.mark.filterwarnings("error:this ", "error:deterministic=False")


def line(x):
    return -0.4 - 1.6 * x


def scored(policy, task="RenewalMAF", **keywords):
    return score(policy, task, steps=1024, **keywords)


def assert_is_the_line(found):
    assert found.mse == pytest.approx(scored(line).mse, rel=1e-4) and not found.played.sampling


TEMPTING = ["state", "steady_state", "hidden", "carry", "h", "key", "rng", "episode_start", "deterministic", "mask"]
NAMES = st.sampled_from(TEMPTING) | st.from_regex(r"[a-w][a-z_]{0,8}", fullmatch=True)
VALUES = st.sampled_from([True, False, None, 0, 0.3, "fast", (1, 2)])


@settings(max_examples=20)
@given(
    st.dictionaries(
        NAMES.filter(lambda name: not keyword.iskeyword(name)), st.tuples(VALUES, st.booleans()), max_size=3
    )
)
@example({"steady_state": (True, False), "hidden": ((1, 2), True), "deterministic": (False, True)})
def test_a_parameter_that_has_a_value_keeps_it(extras):
    for name, unset in (("deterministic", (None, False)), ("episode_start", (None,))):  # the contract sets these
        if name in extras and any(extras[name][0] is value for value in unset):
            extras[name] = extras[name][0], True
    bound = {name: value for name, (value, is_bound) in extras.items() if is_bound}
    parameters = "".join(f", {name}={'...' if name in bound else repr(extras[name][0])}" for name in extras)
    intact = " and ".join([f"{name} == {value!r}" for name, (value, _) in extras.items()] or ["True"])
    exec(f"def policy(x{parameters}): return -0.4 - 1.6 * x if {intact} else 0 * x", names := {})
    policy = functools.partial(names["policy"], **bound) if bound else names["policy"]
    assert scored(policy) == scored(lambda x: policy(x)) == scored(line)


def carry_first(x, carry):
    carry = np.zeros((len(x), 4)) if carry is None else carry
    return carry + 1, np.where(carry[:, :1] == 0, 1.0, line(x))


def test_memory_is_never_lost_in_silence():
    class Mine:
        def predict(self, observations, state=None, episode_start=None, deterministic=True):
            return carry_first(observations, state)[::-1]

    for policy in (carry_first, lambda x, carry=0: (line(x), carry + 1), lambda x, hidden: line(x)):
        with pytest.raises(ValueError, match="class MyPolicy"):
            scored(policy)
    assert scored(Mine()).played.has_memory and scored(Mine()) == scored(lambda x, carry: carry_first(x, carry)[::-1])
    for policy in (lambda x: carry_first(x, None), lambda x: {"action": line(x), "state": x}):
        with pytest.warns(UserWarning, match="recurrent state"):
            scored(policy)


@pytest.mark.parametrize("name", ["statement", "hidden_size", "memory_limit", "state_dim"])
def test_a_second_output_is_not_passed_to_a_parameter_that_only_sounds_like_a_state(name):
    exec(f"def policy(x, {name}=None): return line(x) * ({name} is None), x[:, 0]", names := {"line": line})
    with pytest.raises(ValueError, match=f"go back in as {name}"):
        scored(names["policy"])


def test_the_old_name_of_episode_start_is_no_action_mask():
    class Old:
        def predict(self, observation, state=None, mask=None, deterministic=False):
            return line(observation), None

    with pytest.warns(UserWarning, match="takes mask, and is given none"):
        assert_is_the_line(scored(Old()))


def test_the_manual_shows_the_template_first():
    assert (ROOT / "docs" / "scoring.md").read_text().split("```")[1] == f"py\n{TEMPLATE}\n"
    with pytest.raises(TypeError, match="class MyPolicy"):
        scored(object())


@pytest.mark.ecosystem
def test_a_model_that_needs_masks_is_refused_with_a_fix_that_supplies_them():
    from sb3_contrib import MaskablePPO
    from sb3_contrib.common.wrappers import ActionMasker

    def allowed(x):
        return np.eye(3, dtype=bool)[np.where(x[:, 2:].max(axis=1) > 0.45, x[:, 2:].argmax(axis=1) + 1, 0)]

    class Mine:
        def predict(self, observations, state=None, episode_start=None, deterministic=True):
            return model.predict(observations, state, episode_start, deterministic, action_masks=allowed(observations))

    task = "Timely/SensingPair-v0"
    model = MaskablePPO("MlpPolicy", ActionMasker(gym.make(task), lambda env: np.ones(3, bool)), seed=0)
    for policy in (model, model.policy, model.predict, functools.partial(model.predict, deterministic=True)):
        with pytest.raises(ValueError, match="action_masks=your_masks"):
            scored(policy, task)
    assert scored(Mine(), task) == scored(lambda x: allowed(x).argmax(axis=1), task)
    unmasked = MaskablePPO("MlpPolicy", gym.make(task), seed=0)
    assert scored(unmasked, task) == scored(lambda x: unmasked.predict(x, deterministic=True)[0], task)


@pytest.mark.ecosystem
def test_an_nnx_module_is_played_in_evaluation_mode_and_left_alone():
    import jax
    from flax import nnx

    class Net(nnx.Module):
        def __init__(self, noise=0.0):
            self.rngs, self.noise = nnx.Rngs(0), noise
            self.norm, self.drop = nnx.BatchNorm(1, rngs=self.rngs), nnx.Dropout(0.5, rngs=self.rngs)

        def __call__(self, x):
            return line(self.drop(self.norm(x))) + self.noise * jax.random.normal(self.rngs(), x.shape)

    net, noisy = Net(), Net(0.1)
    before = int(net.rngs.default.count[...])
    assert_is_the_line(scored(net))
    with pytest.raises(ValueError, match="class MyPolicy"):
        scored(lambda x: (net(x), net(x), net(x)))
    assert net.norm.mean[0] == 0 and net.rngs.default.count[...] == before
    assert not net.drop.deterministic and not net.norm.use_running_average
    found = scored(noisy)
    assert found.played.sampling and not found.played.has_memory and found == scored(noisy)


@pytest.mark.ecosystem
@pytest.mark.parametrize("make", ["key", "PRNGKey"])
def test_a_policy_that_holds_a_jax_key_samples(make):
    import jax

    first = key = getattr(jax.random, make)(0)

    class Noisy:
        key = first

        def __call__(self, x):
            self.key, own = jax.random.split(self.key)
            return line(x) + 0.1 * jax.random.normal(own, x.shape)

    def closure(x):
        nonlocal key
        key, own = jax.random.split(key)
        return line(x) + 0.1 * jax.random.normal(own, x.shape)

    for policy in (noisy := Noisy(), closure):
        played = scored(policy).played
        assert played.sampling and not played.has_memory
    assert not vars(noisy) and key is first
    assert not scored(lambda x: line(x) + jax.random.normal(first)).played.sampling  # a fixed key is a constant


@pytest.mark.training
def test_a_policy_can_be_scored_as_it_samples():
    import torch
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gym.make("Timely/RenewalMAF-v0"), seed=0)
    found = scored(model, deterministic=False)
    assert found.played.sampling and found == scored(lambda x: model.predict(x)[0]) != scored(model)

    def normal(x):
        return torch.distributions.Normal(line(torch.as_tensor(x)), 0.3)

    assert scored(normal, deterministic=False) == scored(lambda x: normal(x).sample()) != scored(normal)
    with pytest.warns(UserWarning, match="changed nothing"):
        scored(line, deterministic=False)


def test_sampling_on_the_command_line(timely, tmp_path):
    (tmp_path / "noisy_policy.py").write_text(
        "import numpy as np\ndef act(x, deterministic): return -x if deterministic else np.random.rand(*x.shape)"
    )
    for flags in ([], ["--no-deterministic"]):
        found = json.loads(timely("score", "RenewalMAF", "noisy_policy:act", "--steps", 1024, "--json", *flags)[1])
        assert found["played"]["sampling"] == bool(flags)
