"""The tasks as gymnax environments: pure functions in float32, for `jax.jit`, `jax.vmap` and `jax.lax.scan`.

It needs the extra `jax`. `environment.py` is the entry, `ageing.py` has the physics that the dynamics share, and each
dynamics has a module. The tasks, spaces and reward constants are those of the Gymnasium form.
"""

from timely_env.utils import extras as _extras

_extras.require_jax("timely_env.jax")

from timely_env.jax.environment import make  # noqa: E402

__all__ = ["make"]
