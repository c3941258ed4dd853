"""The distance to a set."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.functions.base import Foreign, Function, Set, as_proximable
from fastfb_jax.functions.calculus import Scaled, SeparableSum, Shifted, Zero
from fastfb_jax.functions.common import Axes, are_weights, flatten, like, polar, unflatten
from fastfb_jax.functions.custom import Prox
from fastfb_jax.functions.norms import shorten
from fastfb_jax.functions.slices import Sliceable, Slices, as_axis, as_sizes, each_slice
from fastfb_jax.linalg import tree


def _may_be_set(function: Function) -> bool:
    """Whether the function is an indicator. A user's prox is taken on trust."""
    if isinstance(function, Shifted | Scaled):
        return _may_be_set(function.function)
    if isinstance(function, SeparableSum):
        return all(map(_may_be_set, function._blocks()[0]))
    return isinstance(function, Set | Zero | Foreign | Prox)


class Distance(Sliceable):
    """weight·min ‖x − u‖₂ over the points u of a set: an exact penalty in place of a constraint.

    Args:
        to: A set, which may be shifted or a `SeparableSum` of sets.
        weight: A non-negative scalar or, with `axis`, one for each slice.
        axis: As in `Simplex`: the sum of the slices' distances to the set.

    Example:
        >>> print(fb.Distance(fb.Orthant())(jnp.array([-3.0, -4.0, 7.0])))
        5.0
    """

    to: Function
    weight: PyTree

    _stacking: ClassVar = {"weight": Slices.per_slice}

    def __init__(self, to: Any, weight: PyTree = 1.0, *, axis: Axes = None) -> None:
        self.to = as_proximable("to", to)
        if not _may_be_set(self.to):
            raise TypeError(f"to must be a set, which this {type(to).__name__} is not.")
        self.axis = as_axis(axis)
        self.weight = as_sizes("weight", weight, self.axis)

    def _split(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        """The flat nearest point, and the way from there to `x`."""
        nearest = flatten(self.to.prox(x, 1.0))
        return nearest, flatten(x) - nearest

    @each_slice
    def __call__(self, x: PyTree) -> jax.Array:
        nearest, gap = self._split(x)
        # A gap of rounding size has no direction to differentiate along.
        noise = tree.largest(gap) <= 8 * jnp.finfo(gap.dtype).eps * tree.largest(nearest)
        return like(self.weight, gap) * polar(jnp.where(noise, jax.lax.stop_gradient(gap), gap))[0][0]

    @each_slice
    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        nearest, gap = self._split(x)
        return unflatten(nearest + shorten(gap, *polar(gap), like(step, gap) * like(self.weight, gap)), x)

    def _variable(self) -> PyTree | None:
        return self.to._variable() if self.axis is None else None

    @each_slice
    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        # The distance does not grow along the set's own directions, and is 1-Lipschitz across them.
        across = flatten(tree.subtract(d, self.to._recession(d)[0]))
        return d, like(self.weight, across) * polar(across)[0][0]

    def _empty(self, x: PyTree = None) -> Any:
        return self.to._empty()

    def _admissible(self) -> Any:
        return are_weights(self.weight)
