"""Dense float32 products with half as many digits again, for iterative refinement.

Each factor is split into two halves of 12 bits, so the leading products are exact (Dekker, 1971). They are
added in pairs of floats that keep each sum's rounding error (Ogita, Rump and Oishi, 2005).
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Pair = tuple[jax.Array, jax.Array]


def _add(left: Pair, right: Pair) -> Pair:
    """Knuth's two-sum."""
    total = left[0] + right[0]
    share = total - left[0]
    return total, ((left[0] - (total - share)) + (right[0] - share)) + (left[1] + right[1])


def combination(products: Sequence[Pair], vectors: Sequence[jax.Array] = ()) -> jax.Array:
    """Σ matrix·vector + Σ vectors, with an error of one rounding of the result and 2⁻³⁵ of the terms."""
    matrix = jnp.concatenate([*(m for m, _ in products), *(v[:, None] for v in vectors)], axis=1)
    vector = jnp.concatenate([*(v for _, v in products), jnp.ones(len(vectors), matrix.dtype)])[None]
    high, leading = (lax.reduce_precision(factor, 8, 11) for factor in (matrix, vector))
    terms, zero = (high * leading, high * (vector - leading) + (matrix - high) * vector), np.float32(0)
    total, error = lax.reduce(terms, (zero, zero), _add, (1,))
    return total + error
