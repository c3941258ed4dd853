"""The one linear system behind ADMM's resolvent, the Newton phase and the derivative:

(P + BᵀB + Wₓ)·x + Kᵀ·y = r
            K·x − W_y⁻¹·y = s
"""

from typing import NamedTuple

import jax

from fastfb_jax.base.struct import Struct, static
from fastfb_jax.linalg.operators import Operator
from fastfb_jax.linalg.products import dot


class Weights(NamedTuple):
    """Wₓ and W_y: each a vector for a diagonal, or a symmetric positive semidefinite matrix."""

    x: jax.Array
    y: jax.Array
    multiple: jax.Array | None = None  # of the solver's reference weights, where they are one


def weigh(weight: jax.Array, v: jax.Array) -> jax.Array:
    return weight * v if weight.ndim == 1 else dot(weight, v)


class KKTSystem(Struct):
    """The matrices of the system, without its weights."""

    P: Operator | None
    B: Operator
    K: Operator
    diagonal_weights: bool = static()

    @property
    def maps(self) -> list[Operator]:
        return [m for m in (self.P, self.B, self.K) if m is not None]
