"""SB3's saved models, and the Zoo's run folders. These hold pickles, so loading one can run any code."""

import contextlib
import importlib
import pickle
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

#: Schedules are not needed to act, and are the first thing to break between versions of Python.
_UNUSED = {"learning_rate": 0.0, "lr_schedule": lambda _: 0.0, "clip_range": lambda _: 0.0, "buffer_size": 1}


def load_model(path: Path, env: Any = None) -> Any:
    """A `.zip` of any algorithm of SB3, sb3-contrib or SBX."""
    try:
        data = load_from_zip_file(path, device="cpu", custom_objects=_UNUSED)[0]
    except ModuleNotFoundError as error:
        raise ValueError(
            f"{path} needs the module {error.name}, which cannot be imported. Install what the model was trained with."
        ) from None
    if not data or "policy_class" not in data:
        raise ValueError(f"{path} is not an SB3 model. Give a file that model.save wrote.")
    fitting = [kind for kind in _algorithms() if issubclass(data["policy_class"], tuple(kind.policy_aliases.values()))]
    errors = []
    for kind in fitting:
        try:
            return kind.load(path, env, "cpu", _UNUSED, force_reset=False)
        except (AssertionError, AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
            errors.append(error)  # algorithms share policy classes, and a file does not name its own
    cause = errors[0] if errors else f"no installed algorithm has a {data['policy_class'].__name__}"
    raise ValueError(f"cannot load {path} ({cause}). Load it yourself, and pass it to score().")


def _algorithms() -> list[Any]:
    """Those of sb3-contrib first, as its policies extend SB3's. Within SB3, PPO is the likeliest."""
    found: list[Any] = []
    for name in ("sb3_contrib", "stable_baselines3", *{"sbx"} & sys.modules.keys()):  # an SBX file has imported it
        with contextlib.suppress(ImportError):
            members = vars(importlib.import_module(name)).values()
            found += [kind for kind in members if isinstance(kind, type) and issubclass(kind, BaseAlgorithm)]
    return sorted(found, key=lambda kind: ({"RecurrentPPO": 0, "PPO": 1}.get(kind.__name__, 2), kind.__name__))


def load_statistics(path: Path) -> VecNormalize:
    """A `VecNormalize` file, without an environment."""
    try:
        found = pickle.loads(path.read_bytes())
    except (pickle.UnpicklingError, EOFError) as error:
        found = error
    if not isinstance(found, VecNormalize):
        raise ValueError(f"{path} is not a VecNormalize file. Give the one that env.save wrote.")
    return found


def load_zoo_run(folder: Path) -> Any:
    """A run's final model, holding an environment that is wrapped as the Zoo wrapped it."""
    configs = sorted(folder.glob("*/config.yml"))
    if len(configs) != 1:
        raise ValueError(f"{folder} is not one Zoo run. Give a folder such as logs/ppo/Timely-RenewalMAF-v0_1.")
    try:
        import yaml  # type: ignore[import-untyped]
        from rl_zoo3.utils import get_wrapper_class
    except ImportError:
        raise ValueError("a Zoo run needs the Zoo. Run: pip install rl_zoo3") from None
    stored, path = configs[0].parent, folder / f"{configs[0].parent.name}.zip"
    if not path.exists():
        raise ValueError(f"{folder} has no {path.name}, as its training did not end. Name one of its .zip files.")
    config, given = (yaml.unsafe_load((stored / name).read_text("utf-8")) for name in ("config.yml", "args.yml"))
    keywords = given.get("env_kwargs") or config.get("env_kwargs") or {}
    inner, outer = (get_wrapper_class(config, key) or (lambda env: env) for key in ("env_wrapper", "vec_env_wrapper"))
    env: Any = outer(DummyVecEnv([lambda: inner(gym.make(str(given["env"]), **keywords))]))  # type: ignore[arg-type]
    if config.get("normalize"):
        statistics = load_statistics(stored / "vecnormalize.pkl")
        statistics.set_venv(env)
        env = statistics
    model = load_model(path, VecFrameStack(env, config["frame_stack"]) if config.get("frame_stack") else env)
    model.observation_space = model.get_env().observation_space  # as in a model that holds its own environment
    return model
