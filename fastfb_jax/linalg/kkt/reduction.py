"""The KKT system as one positive definite matrix F + W, of which only W holds the weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.linalg import operators
from fastfb_jax.linalg.cholesky import as_square
from fastfb_jax.linalg.gram import gram
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights

Solver = Callable[[jax.Array], jax.Array]


def _sum(product: jax.Array, plus: jax.Array | None, weight: jax.Array) -> jax.Array:
    """A GPU's product absorbs the first addition, which would make it write a diagonal out in full."""
    return (product if plus is None else product + plus) + as_square(weight)


class Primal:
    """Eliminating y leaves F = P + BᵀB and W = Wₓ + Kᵀ·W_y·K."""

    # Scaling the weights by ρ scales W by this power of ρ.
    degree = 1

    def __init__(self, system: KKTSystem) -> None:
        self.P, self.B, self.K = system.P, system.B, system.K
        self.summed, self.order = self.K.shape
        self.has_fixed_part = self.P is not None or self.B.shape[0] > 0

    def fixed_part(self, dtype: Any) -> jax.Array | None:
        if not self.B.shape[0]:
            return None if self.P is None else self.P.dense()
        return gram(self.B, None, 0) if self.P is None else gram(self.B, None, 0) + self.P.dense()

    def weighted_part(self, weights: Weights, plus: jax.Array | None = None) -> jax.Array:
        return _sum(gram(self.K, weights.y, 0), plus, weights.x)

    def solve(
        self, reduced: Solver, weights: Weights, r: jax.Array, s: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        x = reduced(r + self.K.adjoint(weights.y * s))
        return x, weights.y * (self.K.apply(x) - s)


class Dual:
    """With the rows R = [K; B], eliminating x leaves F = diag(0, I) and W = R·Wₓ⁻¹·Rᵀ + diag(W_y⁻¹, 0).

    It needs P = 0.
    """

    degree = -1

    def __init__(self, system: KKTSystem) -> None:
        self.rows, self.misfits = operators.join([system.K, system.B]), system.B.shape[0]
        self.order, self.summed = self.rows.shape
        self.has_fixed_part = self.misfits > 0

    def fixed_part(self, dtype: Any) -> jax.Array | None:
        ones = jnp.ones(self.misfits, dtype)
        return as_square(jnp.pad(ones, (self.order - self.misfits, 0))) if self.misfits else None

    def row_part(self, weights: Weights) -> jax.Array:
        return jnp.pad(1 / weights.y, (0, self.misfits))

    def weighted_part(self, weights: Weights, plus: jax.Array | None = None) -> jax.Array:
        return _sum(gram(self.rows, 1 / weights.x, 1), plus, self.row_part(weights))

    def solve(
        self, reduced: Solver, weights: Weights, r: jax.Array, s: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        y = reduced(self.rows.apply(r / weights.x) - jnp.pad(s, (0, self.misfits)))
        return (r - self.rows.adjoint(y)) / weights.x, y[: len(s)]


def reduce(system: KKTSystem) -> Primal | Dual:
    """The reduction to the smaller side."""
    rows, columns = system.K.shape[0] + system.B.shape[0], system.K.shape[1]
    wide = system.P is None and 0 < rows < columns
    return Dual(system) if wide else Primal(system)
