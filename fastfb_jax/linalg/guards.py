"""Stand-ins for numbers that cannot be divided by."""

from typing import Any

import jax
import jax.numpy as jnp


def nonzero(divisor: jax.Array) -> jax.Array:
    """One in place of zero, so that a division in an untaken branch has finite derivatives."""
    return jnp.where(divisor == 0, 1, divisor)


def first_positive(*candidates: Any) -> jax.Array:
    """The first candidate that is positive and finite, or else 1."""
    result: Any = 1
    for candidate in reversed(candidates):
        result = jnp.where((candidate > 0) & (candidate < jnp.inf), candidate, result)
    return result
