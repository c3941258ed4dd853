"""Dense products, in full precision and in the forms that XLA handles best."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from fastfb_jax.base import platform


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """A product in full precision."""
    return jnp.matmul(a, b, precision=platform.full_precision())


def transposed(matrix: jax.Array) -> jax.Array:
    """The transpose as a copy. On a CPU, XLA would fold it into a product that is several times slower."""
    return lax.optimization_barrier(matrix.T)


@custom_vmap
def _library_dot(v: jax.Array, matrix: jax.Array) -> jax.Array:
    """vᵀ·matrix, for a product that runs seldom.

    On a CPU, XLA compiles each product with a vector afresh, but calls a library for one with two rows.
    """

    def with_two_rows() -> jax.Array:
        return dot(lax.optimization_barrier(jnp.broadcast_to(v, (2, len(v)))), matrix)[0]

    return platform.choose(cpu=with_two_rows, accelerator=lambda: dot(v, matrix))


@_library_dot.def_vmap
def _(size: int, batched: list[bool], v: jax.Array, matrix: jax.Array) -> tuple[jax.Array, bool]:
    """The library is slow on many small products."""
    return jax.vmap(dot, [0 if flag else None for flag in batched])(v, matrix), True


library_dot = jax.jit(_library_dot)
