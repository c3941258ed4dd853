"""The dense case, to which a sparse factorisation comes down in the end."""

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.compat import lapack
from fastfb_jax.linalg.cholesky import cholesky
from fastfb_jax.linalg.products import dot, transposed


def mirrored(lower: jax.Array) -> jax.Array:
    """The symmetric matrices with these lower triangles."""
    return jnp.where(jnp.tri(lower.shape[-1], dtype=bool), lower, lower.mT)


def factor(matrix: jax.Array, negatives: int) -> jax.Array:
    """U with Uᵀ·diag(−I, I)·U = [[−C, Bᵀ], [B, A]], where C has `negatives` rows. Uᵀ is in LAPACK's order."""
    if negatives in (0, len(matrix)):
        return cholesky(-matrix if negatives else matrix).T
    first = cholesky(-matrix[:negatives, :negatives])
    coupling = lapack.substitute(first, -matrix[:negatives, negatives:])
    below = transposed(coupling)
    second = cholesky(matrix[negatives:, negatives:] + dot(below, coupling))
    return jnp.block([[first, jnp.zeros_like(coupling)], [below, second]]).T


def solve(upper: jax.Array, negatives: int, v: jax.Array) -> jax.Array:
    v = lapack.substitute(upper.T, v)
    return lapack.substitute(upper.T, jnp.where(np.arange(len(v)) < negatives, -v, v), transpose=True)
