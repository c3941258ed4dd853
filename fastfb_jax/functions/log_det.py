"""The logarithm of the determinant.

With step t, its prox U at a symmetric X has X's eigenvectors, and eigenvalues u with u − t/u = λ.
Differentiating U² − (XU + UX)/2 = t·I gives a Lyapunov equation in the positive definite W = U − X/2:

    W·dU + dU·W = (U·dX + dX·U)/2 + dt·I.

No difference of eigenvalues appears, so the first and second derivatives are exact where some are equal.
"""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_scalar
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.functions.base import Function
from fastfb_jax.functions.common import freeze, geometric_mean, like, unit
from fastfb_jax.functions.logarithmic import barrier_prox
from fastfb_jax.functions.spectral import (
    MATRIX,
    PSDCone,
    column,
    congruence,
    eigh,
    row,
    sandwich,
    squares,
    symmetric,
)
from fastfb_jax.linalg.products import dot


def _decomposed(x: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The prox's eigenvalues and eigenvectors."""
    scale = unit(x, MATRIX)
    values, q = eigh(x / scale)
    return barrier_prox(scale[..., 0] * values, step[..., 0]), q


@jax.custom_jvp
def _prox(x: jax.Array, step: jax.Array) -> jax.Array:
    """`step` has the axes of `x`, with length 1 on the last two."""
    u, q = _decomposed(x, step)
    return dot(q * row(u), q.mT)


@_prox.defjvp
def _prox_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, still_x), (step, still_step) = map(freeze, primals)
    u, q = _decomposed(x, step)
    w = (u + step[..., 0] / u) / 2
    identity, divisor = jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), x.shape), column(w) + row(w)

    def change(dx: jax.Array, dstep: jax.Array) -> jax.Array:
        """dU, with all matrices in the basis of the eigenvectors."""
        return (column(u) + row(u)) / (2 * divisor) * dx + identity / divisor * dstep

    still_x, dx = (sandwich(q.mT, matrix, q) for matrix in (still_x, tangents[0]))
    still_u, du = change(still_x, still_step), change(dx, tangents[1])
    # The same equation where U and W have moved, to first order.
    du += symmetric(dot(still_u, dx) - dot(2 * still_u - still_x, du)) / divisor
    return sandwich(q, identity * row(u) + still_u, q.mT), sandwich(q, du, q.mT)


class LogDet(Function):
    """−weight·log det x, for symmetric positive definite matrices on the last two axes.

    Leading axes are summed. The variable is a full square matrix, and its prox is that of its symmetric part.

    Example:
        >>> print(fb.LogDet().prox(jnp.diag(jnp.array([0.0, 3.0])), 4.0).round(6))
        [[2. 0.]
         [0. 4.]]
    """

    weight: Scalar

    _calls_lapack = True

    def __init__(self, weight: Scalar = 1.0) -> None:
        self.weight = as_scalar("weight", weight, lambda v: ~(v <= 0), "positive")

    def __call__(self, x: jax.Array) -> jax.Array:
        fixed = jax.lax.stop_gradient(squares(self, x))
        fixed /= unit(fixed, MATRIX)
        skew = jnp.max(jnp.abs(fixed - fixed.mT), initial=0) > jnp.finfo(fixed.dtype).eps ** 0.5
        return jnp.where(skew | jnp.any(eigh(symmetric(fixed))[0] <= 0), jnp.inf, self._penalty(x))

    def prox(self, x: jax.Array, step: Scalar) -> jax.Array:
        x = squares(self, x)
        return self._prox_pooled(x, jnp.broadcast_to(like(step, x), x.shape))

    def _prox_pooled(self, x: jax.Array, steps: jax.Array) -> jax.Array:
        x, factors = squares(self, x), congruence(steps)
        return factors * symmetric(_prox(symmetric(x) / factors, like(self.weight, x) * steps[..., :1, :1]))

    def _penalty(self, x: jax.Array) -> jax.Array:
        x = symmetric(squares(self, x))
        # A pivoted factorisation has smooth derivatives at repeated eigenvalues, and forgives a rounded one.
        singular = jnp.isinf(jnp.linalg.slogdet(jax.lax.stop_gradient(x))[1])[..., None, None]
        identity = jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), x.shape)
        return -like(self.weight, x) * jnp.sum(jnp.linalg.slogdet(jnp.where(singular, identity, x))[1])

    def _pool(self, steps: jax.Array) -> jax.Array:
        return geometric_mean(squares(self, steps), MATRIX)

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        return PSDCone()._domain_support(y)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return PSDCone()._recession(d)

    def _atoms(self, x: PyTree) -> list[Atom]:
        size = squares(self, x).shape[-1] ** 2
        kind = Kind.LOGARITHM if size == 1 else Kind.LOG_DET
        return atoms.blocks(kind, x, size, price=self.weight)

    def _admissible(self) -> Any:
        return (self.weight > 0) & (self.weight < jnp.inf)
