"""The non-negative orthant and the second-order cone."""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import PyTree
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.functions.base import Set
from fastfb_jax.functions.common import floating, geometric_mean, one_array, polar
from fastfb_jax.linalg import tree


class Cone(Set):
    """A closed convex cone. What its projection leaves behind lies in the polar cone."""

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        return tree.subtract(y, self.project(y)), 0.0

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self.project(d), 0.0


class Orthant(Cone):
    """The set x ≥ 0.

    Example:
        >>> print(fb.Orthant().prox(jnp.array([-1.0, 2.0]), 1.0))
        [0. 2.]
    """

    def project(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.where(x <= 0, 0, floating(x)), x)

    @property
    def separable(self) -> bool:
        return True

    @property
    def _sparse(self) -> bool:
        return True

    def _atoms(self, x: PyTree) -> list[Atom]:
        return atoms.intervals(x, lower=0.0)


class SecondOrderCone(Cone):
    """The set ‖x‖₂ ≤ t, for (t, x) along the last axis. Leading axes make a product of cones.

    Example:
        >>> print(fb.SecondOrderCone().prox(jnp.array([0.0, 3.0, 4.0]), 1.0))
        [2.5 1.5 2. ]
    """

    def project(self, x: jax.Array) -> jax.Array:
        x = one_array(self, x, 1)
        t = x[..., :1]
        length, direction = polar(x[..., 1:], -1)
        surface = (t + length) / 2 * jnp.concatenate([jnp.ones_like(t), direction], -1)
        return jnp.where(length <= -t, 0, jnp.where(length < t, x, surface))

    def _pool(self, steps: jax.Array) -> jax.Array:
        return geometric_mean(one_array(self, steps, 1), -1)

    def _atoms(self, x: PyTree) -> list[Atom]:
        size = one_array(self, x, 1).shape[-1]
        return atoms.intervals(x, lower=0.0) if size == 1 else atoms.blocks(Kind.LORENTZ, x, size)
