"""Bounds on single entries."""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_real_tree
from fastfb_jax.base.struct import PyTree
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom
from fastfb_jax.functions.base import Set, shaped_parameter
from fastfb_jax.linalg import tree


def clip(x: jax.Array, lower: Any, upper: Any) -> jax.Array:
    """Clip, with a tie counted as on the bound. `jnp.clip` would halve the derivative there."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


class Box(Set):
    """The set lower ≤ x ≤ upper.

    Args:
        lower: A scalar, or arrays shaped like the variable. `None` or `-inf` is no bound.
        upper: Likewise.

    Example:
        >>> print(fb.Box(0.0, 1.0).prox(jnp.array([-1.0, 0.5, 2.0]), 1.0))
        [0.  0.5 1. ]
    """

    lower: PyTree
    upper: PyTree

    separable = _sparse = True

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        self.lower = as_real_tree("lower", -jnp.inf if lower is None else lower)
        self.upper = as_real_tree("upper", jnp.inf if upper is None else upper)

    def _map(self, function: Any, x: PyTree) -> PyTree:
        return jax.tree.map(
            function, x, tree.spread("lower", self.lower, x), tree.spread("upper", self.upper, x)
        )

    def project(self, x: PyTree) -> PyTree:
        return self._map(clip, x)

    def _variable(self) -> PyTree | None:
        return shaped_parameter(self.lower, self.upper)

    def _atoms(self, x: PyTree) -> list[Atom]:
        lower, upper = tree.spread("lower", self.lower, x), tree.spread("upper", self.upper, x)
        return atoms.intervals(x, lower=lower, upper=upper)

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        facing = self._map(lambda y, lower, upper: jnp.where(y > 0, upper, lower), y)
        y = jax.tree.map(lambda y, bound: jnp.where(jnp.isinf(bound), 0, y), y, facing)
        return y, tree.inner(y, jax.tree.map(lambda bound: jnp.where(jnp.isinf(bound), 0, bound), facing))

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self._map(
            lambda d, lower, upper: jnp.where(jnp.isinf(jnp.where(d > 0, upper, lower)), d, 0), d
        ), 0.0

    def _pattern(self, x: PyTree) -> tuple[PyTree, PyTree]:
        # Negated tests, so that an invalid instance does not change the pattern that its batch shares.
        fixed = self._map(lambda _, lower, upper: ~(lower < upper), x)
        return fixed, self._map(lambda _, lower, upper: ~((lower > -jnp.inf) | (upper < jnp.inf)), x)

    def _empty(self, x: PyTree = None) -> Any:
        def crossed(lower: Any, upper: Any) -> jax.Array:
            return ((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)).astype(lower.dtype)

        shape = max(self.lower, self.upper, key=lambda bound: tree.Layout.of(bound).size)
        return tree.total(self._map(lambda _, lower, upper: crossed(lower, upper), shape)) > 0
