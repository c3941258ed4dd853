"""Sets given by linear equations or by one linear inequality."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.checks import as_real, as_real_tree, as_scalar
from fastfb_jax.base.struct import PyTree
from fastfb_jax.functions.base import Set
from fastfb_jax.functions.common import Axes, everywhere, flatten, like, polar, unflatten
from fastfb_jax.functions.slices import Sliceable, Slices, as_axis, each_slice
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.products import dot


class _Plane(Sliceable, Set):
    """A set bounded by ⟨a, x⟩ = b."""

    a: PyTree
    b: PyTree

    _stacking: ClassVar = {"a": Slices.per_entry, "b": Slices.per_slice}

    def __init__(self, a: PyTree, b: PyTree = 0.0, *, axis: Axes = None) -> None:
        self.axis = as_axis(axis)
        self.a = as_real_tree("a", a)
        self.b = as_scalar("b", b, lambda _: True, "real") if axis is None else as_real_tree("b", b)

    def _violation(self, excess: Any) -> jax.Array:
        """The part of ⟨a, x⟩ − b that the set does not allow."""
        raise NotImplementedError

    def _normalised(self, x: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The flat variable, and `a` and `b` divided by ‖a‖."""
        length, normal = polar(flatten(tree.spread("a", self.a, x)))
        return flatten(x), normal, like(self.b, normal) / nonzero(length[0])

    @each_slice
    def project(self, x: PyTree) -> PyTree:
        vector, normal, offset = self._normalised(x)
        return unflatten(vector - self._violation(jnp.sum(normal * vector) - offset) * normal, x)

    def _variable(self) -> PyTree | None:
        return self._shown_by(self.a)

    @each_slice
    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        vector, normal, offset = self._normalised(y)
        multiplier = self._violation(jnp.sum(normal * vector))
        return unflatten(multiplier * normal, y), multiplier * offset

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self.replace(b=0.0).project(d), 0.0

    def _empty(self, x: PyTree = None) -> Any:
        return self._in_any_slice(lambda a, b: jnp.all(a == 0) & (self._violation(-b) != 0), self.a, self.b)

    def _admissible(self) -> Any:
        return everywhere(jnp.isfinite, self.a, self.b)


class Hyperplane(_Plane):
    """The set ⟨a, x⟩ = b, where `a` is a scalar or arrays shaped like the variable.

    With `axis`, as in `Simplex`, each slice has a plane and may have a `b`, and `a` may be shaped like one.

    Example:
        >>> print(fb.Hyperplane(1.0).prox(jnp.array([1.0, 2.0, 3.0, 4.0]), 1.0))  # sum to zero
        [-1.5 -0.5  0.5  1.5]
    """

    def _violation(self, excess: Any) -> jax.Array:
        return excess


class HalfSpace(_Plane):
    """The set ⟨a, x⟩ ≤ b, where `a` is a scalar or arrays shaped like the variable.

    `axis` is as in `Hyperplane`.

    Example:
        >>> print(fb.HalfSpace(jnp.array([2.0, 0.0]), 2.0).prox(jnp.array([3.0, 4.0]), 1.0))
        [1. 4.]
    """

    def _violation(self, excess: Any) -> jax.Array:
        return jnp.where(excess < 0, 0, excess)


@jax.jit
def _orthonormalise(A: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Equivalent equations whose rows are orthonormal or zero, and 1 if there is no solution."""
    eps = jnp.finfo(A.dtype).eps
    lengths = nonzero(polar(jax.lax.stop_gradient(A), 1)[0])
    A, b = A / lengths, b / lengths[:, 0]
    u, s, _ = jnp.linalg.svd(jax.lax.stop_gradient(A), full_matrices=False)
    kept = s > 4 * max(A.shape) ** 0.5 * eps * s[0]
    mix = jnp.where(kept, 1 / nonzero(s), 0)[:, None] * u.T
    basis, offset = dot(mix, A), dot(mix, b)
    # Two Newton-Schulz steps carry the derivatives, which those of an SVD would lose at ties.
    for _ in range(2):
        mix = (3 * jnp.eye(len(s), dtype=A.dtype) - dot(basis, basis.T)) / 2
        basis, offset = dot(mix, basis), dot(mix, offset)
    missed = tree.largest(dot(A, dot(offset, basis)) - b)
    return basis, offset, like(missed > eps**0.5 * tree.largest(b, offset), A)


def _offsets(slices: Slices, name: str, offset: Any, x: jax.Array) -> jax.Array:
    """A row for each slice. Those that differ were stored with the equations last."""
    if np.shape(offset)[:-1] not in ((), slices.outer):
        raise ValueError(f"b is for slices in shape {offset.shape[:-1]}, but x has them in {slices.outer}.")
    offset = jnp.atleast_1d(offset)
    return jnp.broadcast_to(offset, slices.outer + offset.shape[-1:]).reshape(-1, offset.shape[-1])


class AffineSet(Sliceable, Set):
    """The set Ax = b, for a dense matrix that acts on the flattened variable. Rows may be redundant.

    The matrix is factorised here, once, and only the factors are kept. To differentiate in `A` or `b`,
    build the set inside the differentiated function. Derivatives are for changes that keep the rank.

    With `axis`, as in `Simplex`, each slice solves the equations. If it is an int, `b` may hold a right side
    along it for each slice: `axis=0` gives AX = B.

    Example:
        >>> line = fb.AffineSet(jnp.array([[1.0, 1.0], [2.0, 2.0]]), jnp.array([1.0, 2.0]))
        >>> print(line.prox(jnp.zeros(2), 1.0))
        [0.5 0.5]
    """

    basis: jax.Array
    offset: jax.Array
    inconsistent: jax.Array

    _stacking: ClassVar = {"offset": _offsets}

    def __init__(self, A: Any, b: Any = 0.0, *, axis: Axes = None) -> None:
        self.axis = as_axis(axis)
        if callable(A) or hasattr(A, "todense"):
            raise TypeError("A must be a dense matrix. Composite(A=A, b=b) takes the other kinds.")
        A, b = as_real("A", A), as_real("b", b)
        if np.ndim(A) != 2 or np.size(A) == 0:
            raise ValueError(f"A must be a matrix with at least one entry, but has shape {np.shape(A)}.")
        sides = Slices(axis, b.shape) if isinstance(self.axis, int) and np.ndim(b) > 1 else None
        if (np.shape(b) if sides is None else sides.inner) not in ((), A.shape[:1]):
            raise ValueError(
                f"b must have one entry for each of the {len(A)} rows of A, but has shape {b.shape}."
            )
        A = jnp.asarray(A, jnp.result_type(A, b, float))
        if sides is None:
            factors = _orthonormalise(A, jnp.broadcast_to(like(b, A), len(A)))
        else:
            basis, offsets, missed = jax.vmap(_orthonormalise, (None, 0), (None, 0, 0))(
                A, sides.rows(like(b, A))
            )
            factors = basis, offsets.reshape(*sides.outer, -1), jnp.sum(missed)
        self.basis, self.offset, self.inconsistent = factors

    def _coordinates(self, x: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The flat variable, the basis, and the variable's coordinates in it."""
        vector = flatten(x)
        if vector.size != self.basis.shape[-1]:
            raise ValueError(
                f"A has {self.basis.shape[-1]} columns, but the variable or slice has {vector.size} entries."
            )
        basis = like(self.basis, vector)
        return vector, basis, dot(basis, vector)

    @each_slice
    def project(self, x: PyTree) -> PyTree:
        vector, basis, coordinates = self._coordinates(x)
        return unflatten(vector - dot(coordinates - like(self.offset, vector), basis), x)

    def _variable(self) -> PyTree | None:
        return np.zeros(self.basis.shape[-1], self.basis.dtype) if self.axis is None else None

    @each_slice
    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        vector, basis, coordinates = self._coordinates(y)
        return unflatten(dot(coordinates, basis), y), jnp.sum(coordinates * like(self.offset, vector))

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self.replace(offset=0.0).project(d), 0.0

    def _empty(self, x: PyTree = None) -> Any:
        return self.inconsistent > 0
