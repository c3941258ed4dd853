"""The weighted L1 norm."""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_weight
from fastfb_jax.base.struct import PyTree, static
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom
from fastfb_jax.functions.base import Function, shaped_parameter
from fastfb_jax.linalg import tree


def soft_threshold(x: jax.Array, threshold: Any) -> jax.Array:
    """Shrink toward zero. The strict test keeps the derivative at 1 where the threshold is zero."""
    return jnp.where(jnp.abs(x) < threshold, 0, x - jnp.sign(x) * threshold)


class L1(Function):
    """Σ weightᵢ·|xᵢ|.

    Args:
        weight: A non-negative scalar, or arrays shaped like the variable.
        nonnegative: Also require x ≥ 0.

    Example:
        >>> print(fb.L1(0.5).prox(jnp.array([-2.0, 0.25, 1.0]), 1.0))
        [-1.5  0.   0.5]
    """

    weight: PyTree
    nonnegative: bool = static()

    separable = _sparse = _nonnegative = True

    def __init__(self, weight: PyTree = 1.0, *, nonnegative: bool = False) -> None:
        self.weight = as_weight("weight", weight)
        self.nonnegative = bool(nonnegative)

    def __call__(self, x: PyTree) -> jax.Array:
        outside = self.nonnegative and tree.total(jax.tree.map(lambda x: x < 0, x)) > 0
        return jnp.where(outside, jnp.inf, self._penalty(x))

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        def shrink(x: jax.Array, weight: jax.Array, step: jax.Array) -> jax.Array:
            if self.nonnegative:
                return jnp.where(x <= step * weight, 0, x - step * weight)
            return soft_threshold(x, step * weight)

        return jax.tree.map(shrink, x, tree.spread("weight", self.weight, x), tree.spread("step", step, x))

    @property
    def _finite(self) -> bool:
        return not self.nonnegative

    def _variable(self) -> PyTree | None:
        return shaped_parameter(self.weight)

    def _atoms(self, x: PyTree) -> list[Atom]:
        weight = tree.spread("weight", self.weight, x)
        if self.nonnegative:
            return atoms.intervals(x, lower=0.0, slope=weight)
        return atoms.intervals(x, conjugate=True, lower=jax.tree.map(jnp.negative, weight), upper=weight)

    def _penalty(self, x: PyTree) -> jax.Array:
        return tree.inner(tree.spread("weight", self.weight, x), jax.tree.map(jnp.abs, x))

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        return jax.tree.map(lambda y: jnp.minimum(y, 0) if self.nonnegative else jnp.zeros_like(y), y), 0.0

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        d = jax.tree.map(lambda d: jnp.maximum(d, 0), d) if self.nonnegative else d
        return d, self._penalty(d)

    def _admissible(self) -> Any:
        return tree.total(jax.tree.map(lambda w: (w < 0) | jnp.isinf(w), self.weight)) == 0
