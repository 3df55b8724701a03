"""Starts a new episode where one has ended, and spends no time on the copies whose episodes go on.

gymnax's own step works out a reset for every copy at every step, and here a reset costs several steps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from timely_env.jax.randomness import varying_like

#: A batch is laid out in at most this many rows, and a pass resets at most one copy in each column.
ROWS = 32


def restarted(reset: Callable[[Array, Any], Any], ended: Array, key: Array, params: Any, current: Any) -> Any:
    """`reset(key, params)` if the episode has `ended`, and otherwise `current`. No gradient passes through it."""

    @jax.custom_batching.custom_vmap
    def restart(ended: Array, key: Array, params: Any, current: Any) -> Any:
        return jax.lax.cond(ended, lambda: varying_like(reset(key, params), current), lambda: current)

    @restart.def_vmap
    def in_a_batch(size: int, batched: list[Any], ended: Array, key: Array, params: Any, current: Any) -> Any:
        def for_each_copy(value: Array, is_batched: bool) -> Array:
            return value if is_batched else jnp.broadcast_to(value, (size, *value.shape))

        ended, key, current = jax.tree.map(for_each_copy, (ended, key, current), (*batched[:2], batched[3]))
        rows = min(ROWS, -(-size // ROWS))
        columns = -(-size // rows)
        places = jnp.arange(rows * columns, dtype=jnp.int32).reshape(rows, columns)

        def one_pass(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            pending, current = carry
            chosen = jnp.where(pending, places, size).min(axis=0)  # `size` where a column has none, which is dropped

            def taken(value: Array, is_batched: bool = True) -> Array:
                return value[jnp.minimum(chosen, size - 1)] if is_batched else value

            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched[2])
            new = jax.vmap(reset, (0, axes))(taken(key), jax.tree.map(taken, params, batched[2]))
            current = jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), current, new)
            return pending & (places != chosen), current

        pending = jnp.pad(ended, (0, places.size - size)).reshape(places.shape)
        current = jax.lax.while_loop(lambda carry: carry[0].any(), one_pass, (pending, current))[1]
        return current, jax.tree.map(lambda _: True, current)

    inputs = ended, key, params, current
    return restart(*jax.lax.stop_gradient((varying_like(ended, inputs), key, params, varying_like(current, inputs))))
