"""Norm balls about the origin. `Shifted` moves them."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_weight
from fastfb_jax.base.struct import PyTree
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.functions.base import Set, shaped_parameter
from fastfb_jax.functions.box import Box
from fastfb_jax.functions.common import Axes, anywhere, flatten, like, magnitude, polar, unflatten
from fastfb_jax.functions.simplex import project_simplex
from fastfb_jax.functions.slices import Sliceable, Slices, as_axis, as_sizes, each_slice
from fastfb_jax.linalg import tree


def project_l1_ball(x: jax.Array, radius: jax.Array) -> jax.Array:
    inside = jnp.sum(jnp.abs(x)) < radius
    return jnp.where(inside, x, jnp.sign(x) * project_simplex(magnitude(x), jnp.where(inside, 0, radius)))


class _Ball(Sliceable, Set):
    """A ball of a norm of all the variable's entries."""

    radius: PyTree

    _stacking: ClassVar = {"radius": Slices.per_slice}

    def __init__(self, radius: PyTree = 1.0, *, axis: Axes = None) -> None:
        self.axis = as_axis(axis)
        self.radius = as_sizes("radius", radius, axis)

    def _dual_norm(self, y: jax.Array) -> jax.Array:
        raise NotImplementedError

    @each_slice
    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        vector = flatten(y)
        bounded = jnp.isfinite(self.radius)
        support = like(jnp.where(bounded, self.radius, 0), vector) * self._dual_norm(vector)
        return unflatten(jnp.where(bounded, vector, 0), y), support

    @each_slice
    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return jax.tree.map(lambda d: jnp.where(self.radius == jnp.inf, d, 0), d), 0.0

    def _empty(self, x: PyTree = None) -> Any:
        return anywhere(lambda radius: radius < 0, self.radius)


class L1Ball(_Ball):
    """The set Σ |xᵢ| ≤ radius. With `axis`, as in `Simplex`, each slice has a ball and may have a radius.

    Example:
        >>> print(fb.L1Ball().prox(jnp.array([1.0, -0.5, 0.125]), 1.0))
        [ 0.75 -0.25  0.  ]
    """

    @each_slice
    def project(self, x: PyTree) -> PyTree:
        vector = flatten(x)
        return unflatten(project_l1_ball(vector, like(self.radius, vector)), x)

    def _dual_norm(self, y: jax.Array) -> jax.Array:
        return jnp.max(magnitude(y))


class L2Ball(_Ball):
    """The set ‖x‖₂ ≤ radius. With `axis`, as in `Simplex`, each slice has a ball and may have a radius.

    Example:
        >>> print(fb.L2Ball().prox(jnp.array([3.0, 4.0]), 1.0))
        [0.6 0.8]
    """

    @each_slice
    def project(self, x: PyTree) -> PyTree:
        vector = flatten(x)
        radius = like(self.radius, vector)
        length, direction = polar(vector)
        inside = length < radius
        return unflatten(jnp.where(inside, vector, jnp.where(inside, 0, radius) * direction), x)

    def _dual_norm(self, y: jax.Array) -> jax.Array:
        return polar(y)[0][0]

    def _atom(self) -> tuple[Kind, dict[str, Any]]:
        return Kind.BALL, {"upper": self.radius}


class LInfBall(Set):
    """The set |xᵢ| ≤ radius, for a scalar radius or arrays shaped like the variable.

    Example:
        >>> print(fb.LInfBall().prox(jnp.array([-3.0, 0.5]), 1.0))
        [-1.   0.5]
    """

    radius: PyTree

    separable = _sparse = True

    def __init__(self, radius: PyTree = 1.0) -> None:
        self.radius = as_weight("radius", radius)

    def _box(self, x: PyTree) -> Box:
        radius = tree.spread("radius", self.radius, x)
        return Box(jax.tree.map(jnp.negative, radius), radius)

    def project(self, x: PyTree) -> PyTree:
        return self._box(x).project(x)

    def _variable(self) -> PyTree | None:
        return shaped_parameter(self.radius)

    def _atoms(self, x: PyTree) -> list[Atom]:
        return self._box(x)._atoms(x)

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        return self._box(y)._domain_support(y)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self._box(d)._recession(d)

    def _empty(self, x: PyTree = None) -> Any:
        return self._box(self.radius)._empty()
