"""The Cholesky factorisation of a dense matrix, and solves with it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base import platform
from fastfb_jax.compat import lapack
from fastfb_jax.linalg.products import dot, transposed

# OpenBLAS wakes its threads for a larger right-hand side. That costs far more than a small solve.
SERIAL_ENTRIES = 1023
# Forming a matrix of order n errs by about this many times √n roundings, so its diagonal is raised by that.
CHOLESKY_ROUNDINGS = 4


def as_square(diagonal: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(diagonal), dtype=bool), diagonal[:, None], 0)


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor. The diagonal is raised by its rounding error, so a singular matrix has one too."""
    lift = 1 + CHOLESKY_ROUNDINGS * len(matrix) ** 0.5 * jnp.finfo(matrix.dtype).eps
    lifted = jnp.where(jnp.eye(len(matrix), dtype=bool), lift * matrix, matrix)
    # The transpose of a symmetric matrix is already in LAPACK's column-major order.
    return lapack.cholesky(lifted.T)


def cholesky_solve(lower: jax.Array, v: jax.Array) -> jax.Array:
    return lapack.substitute(lower, lapack.substitute(lower, v), transpose=True)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """R with R·Rᵀ = matrix⁻¹."""
    lower, order = cholesky(matrix), len(matrix)

    def at_once() -> jax.Array:
        return lapack.substitute(lower, jnp.eye(order, dtype=lower.dtype)).T

    def in_strips() -> jax.Array:
        count = -(-order // (SERIAL_ENTRIES // order))
        width = -(-order // count)
        strips = np.eye(count * width, order, dtype=lower.dtype).reshape(count, width, order)
        return lax.map(lambda strip: lapack.substitute(lower, strip.T).T, strips).reshape(-1, order)[:order]

    if SERIAL_ENTRIES < order**2 <= 4 * SERIAL_ENTRIES:
        return platform.choose(cpu=in_strips, accelerator=at_once)
    return at_once()


def inverse(matrix: jax.Array) -> jax.Array:
    root = inverse_root(matrix)
    return dot(root, transposed(root))
