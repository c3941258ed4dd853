"""The non-negative orthant and the second-order cones."""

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
        return self.project(self._on_face(d)), 0.0

    def _on_face(self, d: PyTree) -> PyTree:
        """Zero the entries that must vanish because another has.

        The nearest ray would raise that other one by their square, or by less, and so hide the violation.
        """
        return d


class Orthant(Cone):
    """The set x ≥ 0.

    Example:
        >>> print(fb.Orthant().prox(jnp.array([-1.0, 2.0]), 1.0))
        [0. 2.]
    """

    separable = _sparse = True

    def project(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.where(x <= 0, 0, floating(x)), x)

    def _atoms(self, x: PyTree) -> list[Atom]:
        return atoms.intervals(x, lower=0.0)


class VectorCone(Cone):
    """One for each vector along the last axis."""

    def _pool(self, steps: jax.Array) -> jax.Array:
        return geometric_mean(one_array(self, steps, 1), -1)


class SecondOrderCone(VectorCone):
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

    def _atoms(self, x: PyTree) -> list[Atom]:
        size = one_array(self, x, 1).shape[-1]
        return atoms.intervals(x, lower=0.0) if size == 1 else atoms.blocks(Kind.LORENTZ, x, size)


class RotatedCone(VectorCone):
    """The set ‖x‖² ≤ 2·a·b with a, b ≥ 0, for (a, b, x) along the last axis.

    The plain cone holds a + b and a − b, from which the smaller of the two cannot be recovered.
    """

    def project(self, x: jax.Array) -> jax.Array:
        a, b, rest = x[..., :1], x[..., 1:2], x[..., 2:]
        mean, half = (a + b) / 2, (a - b) / 2
        radius, direction = polar(jnp.concatenate([half, rest * 0.5**0.5], -1), -1)
        along, across = direction[..., :1], direction[..., 1:]
        # (1 + along)·(1 − along) = ‖across‖², which gives the smaller without cancellation.
        larger = jnp.where(along < 0, 1 - along, 1 + along)
        smaller = jnp.sum(across**2, -1, keepdims=True) / larger
        pair = jnp.where(along < 0, smaller, larger), jnp.where(along < 0, larger, smaller)
        surface = (mean + radius) / 2 * jnp.concatenate([*pair, across * 2**0.5], -1)
        return jnp.where(radius <= -mean, 0, jnp.where(radius < mean, x, surface))

    def _on_face(self, d: jax.Array) -> jax.Array:
        return jnp.concatenate(
            [d[..., :2], jnp.where((d[..., :1] > 0) & (d[..., 1:2] > 0), d[..., 2:], 0)], -1
        )

    def _prox_pooled(self, x: jax.Array, steps: jax.Array) -> jax.Array:
        roots = jnp.sqrt(steps)
        return roots * self.project(x / roots)

    def _atoms(self, x: PyTree) -> list[Atom]:
        return atoms.blocks(Kind.ROTATED, x, x.shape[-1])
