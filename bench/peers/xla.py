"""Ensembles in JAX, in double precision."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from bench.equations import Plain
from bench.harness import Array

BATCH = 1024  # members whose states stay in cache together

jax.config.update("jax_enable_x64", True)


def ensemble(plain: Plain) -> Callable[[Array], jax.Array]:
    """Each state is its own array over the members, which XLA vectorises."""

    def batch_finals(values: jax.Array) -> jax.Array:
        params = (values, *plain.params[1:])
        start = tuple(jnp.full_like(values, level) for level in plain.x0)
        end = jax.lax.fori_loop(
            0, plain.steps, lambda _, x: plain.step(x, plain.no_control, params), start
        )
        return jnp.stack(end, axis=-1)

    @jax.jit
    def finals(values: jax.Array) -> jax.Array:
        batches = values.reshape(-1, min(BATCH, len(values)))
        return jax.lax.map(batch_finals, batches).reshape(len(values), -1)

    return lambda values: finals(values).block_until_ready()
