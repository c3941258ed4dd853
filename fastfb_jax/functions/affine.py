"""Sets given by linear equations or by one linear inequality."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.checks import as_real, as_real_tree, as_scalar
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.functions.base import Set, shaped_parameter
from fastfb_jax.functions.common import everywhere, flatten, like, polar, unflatten
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.products import dot


class _Plane(Set):
    """A set bounded by ⟨a, x⟩ = b."""

    a: PyTree
    b: Scalar

    def __init__(self, a: PyTree, b: Scalar = 0.0) -> None:
        self.a = as_real_tree("a", a)
        self.b = as_scalar("b", b, lambda _: True, "real")

    def _violation(self, excess: Any) -> jax.Array:
        """The part of ⟨a, x⟩ − b that the set does not allow."""
        raise NotImplementedError

    def _normalised(self, x: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The flat variable, and `a` and `b` divided by ‖a‖."""
        length, normal = polar(flatten(tree.spread("a", self.a, x)))
        return flatten(x), normal, like(self.b, normal) / nonzero(length[0])

    def project(self, x: PyTree) -> PyTree:
        vector, normal, offset = self._normalised(x)
        return unflatten(vector - self._violation(jnp.sum(normal * vector) - offset) * normal, x)

    def _variable(self) -> PyTree | None:
        return shaped_parameter(self.a)

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        vector, normal, offset = self._normalised(y)
        multiplier = self._violation(jnp.sum(normal * vector))
        return unflatten(multiplier * normal, y), multiplier * offset

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self.replace(b=0.0).project(d), 0.0

    def _empty(self) -> Any:
        return everywhere(lambda a: a == 0, self.a) & (self._violation(-self.b) != 0)

    def _admissible(self) -> Any:
        return everywhere(jnp.isfinite, self.a, self.b)


class Hyperplane(_Plane):
    """The set ⟨a, x⟩ = b, where `a` is a scalar or arrays shaped like the variable.

    Example:
        >>> print(fb.Hyperplane(1.0).prox(jnp.array([1.0, 2.0, 3.0, 4.0]), 1.0))  # sum to zero
        [-1.5 -0.5  0.5  1.5]
    """

    def _violation(self, excess: Any) -> jax.Array:
        return excess


class HalfSpace(_Plane):
    """The set ⟨a, x⟩ ≤ b, where `a` is a scalar or arrays shaped like the variable.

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


class AffineSet(Set):
    """The set Ax = b, for a dense matrix that acts on the flattened variable. Rows may be redundant.

    The matrix is factorised here, once, and only the factors are kept. To differentiate in `A` or `b`,
    build the set inside the differentiated function. Derivatives are for changes that keep the rank.

    Example:
        >>> line = fb.AffineSet(jnp.array([[1.0, 1.0], [2.0, 2.0]]), jnp.array([1.0, 2.0]))
        >>> print(line.prox(jnp.zeros(2), 1.0))
        [0.5 0.5]
    """

    basis: jax.Array
    offset: jax.Array
    inconsistent: jax.Array

    def __init__(self, A: Any, b: Any = 0.0) -> None:
        if callable(A) or hasattr(A, "todense"):
            raise TypeError("A must be a dense matrix. Composite(A=A, b=b) takes the other kinds.")
        A, b = as_real("A", A), as_real("b", b)
        if np.ndim(A) != 2 or np.size(A) == 0:
            raise ValueError(f"A must be a matrix with at least one entry, but has shape {np.shape(A)}.")
        if np.shape(b) not in ((), A.shape[:1]):
            raise ValueError(
                f"b must have one entry for each of the {len(A)} rows of A, but has shape {b.shape}."
            )
        A = jnp.asarray(A, jnp.result_type(A, b, float))
        self.basis, self.offset, self.inconsistent = _orthonormalise(A, jnp.broadcast_to(like(b, A), len(A)))

    def _coordinates(self, x: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The flat variable, the basis, and the variable's coordinates in it."""
        vector = flatten(x)
        if vector.size != self.basis.shape[-1]:
            raise ValueError(
                f"A has {self.basis.shape[-1]} columns, but the variable has {vector.size} entries."
            )
        basis = like(self.basis, vector)
        return vector, basis, dot(basis, vector)

    def project(self, x: PyTree) -> PyTree:
        vector, basis, coordinates = self._coordinates(x)
        return unflatten(vector - dot(coordinates - like(self.offset, vector), basis), x)

    def _variable(self) -> PyTree | None:
        return np.zeros(self.basis.shape[-1], self.basis.dtype)

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        vector, basis, coordinates = self._coordinates(y)
        return unflatten(dot(coordinates, basis), y), jnp.sum(coordinates * like(self.offset, vector))

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self.replace(offset=0.0).project(d), 0.0

    def _empty(self) -> Any:
        return self.inconsistent > 0
