"""Simplices. A loop finds the face that holds the projection, which is then affine in every argument."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import loops
from fastfb_jax.base.checks import as_weight, is_traced
from fastfb_jax.base.struct import PyTree
from fastfb_jax.functions.atoms import Kind
from fastfb_jax.functions.base import Set
from fastfb_jax.functions.common import Axes, anywhere, everywhere, flatten, freeze, like, unflatten
from fastfb_jax.functions.slices import Sliceable, Slices, as_axis, as_sizes, each_slice
from fastfb_jax.linalg import tree


def _level(x: jax.Array, free: jax.Array, total: jax.Array) -> jax.Array:
    """Shift `x` so that its free entries sum to `total`."""
    # Measured from a free entry, a large common offset costs no accuracy.
    x = x - jax.lax.stop_gradient(jnp.max(x, where=free, initial=-jnp.inf))
    return x - (jnp.sum(x, where=free) - total) / jnp.sum(free, dtype=x.dtype)


def _trim(x: jax.Array, upper: Any = None) -> jax.Array:
    """Remove rounding beyond the bounds, and keep the derivative."""
    fixed, still = freeze(x)
    return jnp.clip(fixed, 0, jax.lax.stop_gradient(upper)) + still


def _support(x: jax.Array, total: jax.Array) -> jax.Array:
    """Michelot's iteration: level the entries, drop those that are not positive, and repeat."""
    top = jnp.arange(x.size) == jnp.argmax(x)  # Always kept, for a total of zero.

    def drop(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        free, _ = state
        kept = top | (free & (_level(x, free, total) > 0))
        return kept, jnp.any(kept != free)

    start = top | (x - jnp.max(x) > -total)
    return loops.while_loop(lambda state: state[1], drop, (start, jnp.array(True)))[0]


def project_simplex(x: jax.Array, total: jax.Array) -> jax.Array:
    """The nearest non-negative vector with a given sum."""
    free = _support(*jax.lax.stop_gradient((x, total)))
    return jnp.where(free, _trim(_level(x, free, total)), 0)


class Simplex(Sliceable, Set):
    """The set x ≥ 0, Σ xᵢ = total, where the sum is over every entry of the variable.

    Args:
        total: A non-negative scalar or, with `axis`, one for each slice.
        axis: An int or a tuple. There is then one simplex along it for each other index.

    Example:
        >>> print(fb.Simplex().prox(jnp.array([1.0, 0.5, -1.0]), 1.0))
        [0.75 0.25 0.  ]
        >>> print(fb.Simplex(axis=1).project(jnp.array([[2.0, 0.0], [1.0, 1.0]])))
        [[1.  0. ]
         [0.5 0.5]]
    """

    total: PyTree

    _stacking: ClassVar = {"total": Slices.per_slice}

    def __init__(self, total: PyTree = 1.0, *, axis: Axes = None) -> None:
        self.axis = as_axis(axis)
        self.total = as_sizes("total", total, axis)

    @each_slice
    def project(self, x: PyTree) -> PyTree:
        vector = flatten(x)
        return unflatten(project_simplex(vector, like(self.total, vector)), x)

    @each_slice
    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        vector = flatten(y)
        return y, like(self.total, vector) * jnp.max(vector)

    def _atom(self) -> tuple[Kind, dict[str, Any]]:
        return Kind.SIMPLEX, {}

    def _empty(self, x: PyTree = None) -> Any:
        return anywhere(lambda total: total < 0, self.total)

    def _admissible(self) -> Any:
        return everywhere(jnp.isfinite, self.total)


def _capped_face(x: jax.Array, total: jax.Array, cap: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The free entries and those at the cap, by fixing in turn the side that is violated more."""

    def fix(state: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        free, full, _ = state
        rest = total - jnp.sum(cap, where=full)
        levelled = _level(x, free, rest)
        low, high = free & (levelled <= 0), free & (levelled >= cap)
        excess = jnp.sum(jnp.clip(levelled, 0, cap), where=free) - rest
        low, high = low & ((excess >= 0) | ~jnp.any(high)), high & ((excess <= 0) | ~jnp.any(low))
        kept = free & ~low & ~high
        return kept, full | high, jnp.any(kept != free) & jnp.any(kept)

    start = jnp.ones(x.shape, bool), jnp.zeros(x.shape, bool), jnp.array(True)
    free, full, _ = loops.while_loop(lambda state: state[2], fix, start)
    # At a vertex, free the entry that would move first, so that the sum still follows the total.
    first = jnp.argmax(jnp.where(jnp.all(full), cap - x, jnp.where(full, -jnp.inf, x)))
    free = jnp.where(jnp.any(free), free, jnp.arange(x.size) == first)
    return free, full & ~free


def _overfull(cap: jax.Array, total: jax.Array) -> jax.Array:
    """Whether the caps fall short of the total by more than rounding."""
    # A solve may have widened float32 parameters, which are no more exact for that.
    single = jnp.all(jax.lax.reduce_precision(cap, 8, 23) == cap) & (
        jax.lax.reduce_precision(total, 8, 23) == total
    )
    eps = jnp.where(single, float(jnp.finfo(jnp.float32).eps), float(jnp.finfo(cap.dtype).eps))
    return total > jnp.sum(cap) * (1 + 16 * eps)


class CappedSimplex(Sliceable, Set):
    """The set 0 ≤ x ≤ cap, Σ xᵢ = total. With cap 1 it is the convex hull of the top-k selections.

    Args:
        total: A non-negative scalar, at most the sum of the caps.
        cap: A non-negative scalar, or arrays shaped like the variable.
        axis: As in `Simplex`. There may then be a total for each slice, and caps shaped like one slice.

    Example:
        >>> print(fb.CappedSimplex(2.0).prox(jnp.array([3.0, 1.0, 0.5, -1.0]), 1.0))
        [1.   0.75 0.25 0.  ]
    """

    total: PyTree
    cap: PyTree

    _stacking: ClassVar = {"total": Slices.per_slice, "cap": Slices.per_entry}

    def __init__(self, total: PyTree = 1.0, cap: PyTree = 1.0, *, axis: Axes = None) -> None:
        self.axis = as_axis(axis)
        self.total = as_sizes("total", total, axis)
        self.cap = as_weight("cap", cap)

    def _flat(self, x: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
        vector = flatten(x)
        return vector, like(self.total, vector), flatten(tree.spread("cap", self.cap, x))

    def project(self, x: PyTree) -> PyTree:
        # A scalar cap shows only here that the set is empty, as the size of x was unknown.
        shortfall = self._shortfall(x)
        if not is_traced(shortfall) and shortfall > 0:
            raise ValueError(f"total must be at most the sum of the caps, which fall short by {shortfall}.")
        return self._nearest(x)

    @each_slice
    def _shortfall(self, x: PyTree) -> jax.Array:
        _, total, cap = self._flat(x)
        return jnp.where(_overfull(cap, total), total - jnp.sum(cap), 0)

    @each_slice
    def _nearest(self, x: PyTree) -> PyTree:
        vector, total, cap = self._flat(x)
        free, full = _capped_face(*jax.lax.stop_gradient((vector, total, cap)))
        capped = jnp.where(full, cap, 0)
        nearest = jnp.where(free, _trim(_level(vector, free, total - jnp.sum(capped)), cap), capped)
        return unflatten(jnp.where(_overfull(cap, total), jnp.nan, nearest), x)

    def _variable(self) -> PyTree | None:
        return self._shown_by(self.cap)

    def _atom(self) -> tuple[Kind, dict[str, Any]]:
        return Kind.SIMPLEX, {}

    @each_slice
    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        vector, total, cap = self._flat(y)
        order = jnp.argsort(-vector)
        filled = jnp.cumsum(cap[order])
        return y, jnp.sum(vector[order] * jnp.diff(jnp.where(filled < total, filled, total), prepend=0))

    def _empty(self, x: PyTree = None) -> Any:
        negative = anywhere(lambda total: total < 0, self.total)
        if x is not None:
            return negative | (self._shortfall(x) > 0)
        # Caps that may yet be broadcast have no known sum.
        caps = jax.tree.map(lambda cap: np.inf if 1 in (np.shape(cap) or [1]) else cap, self.cap)
        return negative | self._in_any_slice(_overfull, caps, self.total)

    def _admissible(self) -> Any:
        return everywhere(jnp.isfinite, self.total) & everywhere(lambda cap: cap >= 0, self.cap)
