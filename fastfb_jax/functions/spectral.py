"""Functions of eigenvalues and of singular values.

Derivatives use divided differences, which are exact at repeated values. Inside a `scan`, JAX drops the
custom rules that a rule calls. So each rule decomposes a constant, and passes derivatives to the next order
through terms in `still`, the matrix minus that constant. They hold the vectors of a repeated value fixed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.functions.common import freeze, geometric_mean, like, one_array, unit
from fastfb_jax.functions.cones import Cone
from fastfb_jax.functions.norms import Norm
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.products import dot

MATRIX = (-2, -1)


def column(values: jax.Array) -> jax.Array:
    return values[..., :, None]


def row(values: jax.Array) -> jax.Array:
    return values[..., None, :]


def symmetric(x: jax.Array) -> jax.Array:
    return (x + x.mT) / 2


def squares(owner: object, x: PyTree) -> jax.Array:
    """The variable of a function of square matrices."""
    x = one_array(owner, x, 2)
    if x.shape[-1] != x.shape[-2]:
        raise ValueError(f"{type(owner).__name__} needs square matrices, but x has shape {x.shape}.")
    return x


def sandwich(left: jax.Array, middle: jax.Array, right: jax.Array) -> jax.Array:
    return dot(dot(left, middle), right)


def _reciprocal(gap: jax.Array) -> jax.Array:
    """1/gap, and zero for a gap that rounding could explain in a matrix with entries up to 1."""
    tied = jnp.abs(gap) <= jnp.finfo(gap.dtype).eps ** 0.75
    return jnp.where(tied, 0, 1 / jnp.where(tied, 1, gap))


def _divided_differences(values: jax.Array, mapped: jax.Array, kept: jax.Array, slope: float) -> jax.Array:
    """Those of a map that has one slope on the kept values and is zero on the others."""
    straddles = column(kept) != row(kept)
    gap = jnp.where(straddles, column(values) - row(values), 1)
    return jnp.where(straddles, (column(mapped) - row(mapped)) / gap, slope * like(row(kept), values))


def eigh(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, q = jnp.linalg.eigh(x, symmetrize_input=False)
    return values, q


def _positive_value(values: jax.Array, q: jax.Array) -> jax.Array:
    return dot(q * row(jnp.maximum(values, 0)), q.mT)


def _positive_change(values: jax.Array, q: jax.Array, dx: jax.Array) -> jax.Array:
    differences = _divided_differences(values, jnp.where(values > 0, values, 0), values > 0, 1)
    return sandwich(q, differences * sandwich(q.mT, dx, q), q.mT)


@jax.custom_jvp
def _positive_part(x: jax.Array) -> jax.Array:
    return _positive_value(*eigh(x))


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    fixed, still = freeze(*primals)
    values, q = eigh(fixed)
    result = _positive_value(values, q) + _positive_change(values, q, still)
    change = sandwich(q.mT, still, q)
    q += dot(q, _reciprocal(row(values) - column(values)) * change)
    return result, _positive_change(values + jnp.linalg.diagonal(change), q, *tangents)


def congruence(steps: jax.Array) -> jax.Array:
    """The factors dᵢ·dⱼ, with d₀ = 1, whose squares are in proportion to balanced steps."""
    diagonal = jnp.diagonal(steps, axis1=-2, axis2=-1)
    roots = jnp.sqrt(jnp.sqrt(diagonal / diagonal[..., :1]))
    return column(roots) * row(roots)


class PSDCone(Cone):
    """The symmetric positive semidefinite matrices, on the last two axes. Leading axes make a product.

    The variable is a full square matrix. Its projection is that of its symmetric part.

    Example:
        >>> print(fb.PSDCone().prox(jnp.array([[1.0, 3.0], [3.0, 1.0]]), 1.0))
        [[2. 2.]
         [2. 2.]]
    """

    _calls_lapack = True

    def project(self, x: jax.Array) -> jax.Array:
        x = symmetric(squares(self, x))
        scale = unit(x, MATRIX)
        return scale * symmetric(_positive_part(x / scale))

    def _prox_pooled(self, x: jax.Array, steps: jax.Array) -> jax.Array:
        factors = congruence(squares(self, steps))
        return factors * super()._prox_pooled(squares(self, x) / factors, steps)

    def _on_face(self, d: jax.Array) -> jax.Array:
        positive = jnp.linalg.diagonal(squares(self, d)) > 0
        return jnp.where(column(positive) & row(positive), d, 0)

    def _pool(self, steps: jax.Array) -> jax.Array:
        return geometric_mean(one_array(self, steps, 2), MATRIX)

    def _atoms(self, x: PyTree) -> list[Atom]:
        size = one_array(self, x, 2).shape[-1] ** 2
        return atoms.intervals(x, lower=0.0) if size == 1 else atoms.blocks(Kind.SEMIDEFINITE, x, size)


class _SVD(NamedTuple):
    """The thin decomposition U·diag(s)·Vᵀ of a matrix that is not wide."""

    u: jax.Array
    s: jax.Array
    v: jax.Array

    @classmethod
    def of(cls, x: jax.Array) -> "_SVD":
        # LAPACK may never return from entries that are not finite.
        finite = jnp.all(jnp.isfinite(x), MATRIX, keepdims=True)
        u, s, vt = jnp.linalg.svd(jnp.where(finite, x, 0), full_matrices=False)
        return cls(u, jnp.where(finite[..., 0], s, jnp.nan), vt.mT)

    def split(self, dx: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The symmetric and skew parts of Uᵀ·dx·V, and the part of dx·V outside the range of U."""
        rotated = dot(dx, self.v)
        core = dot(self.u.mT, rotated)
        return symmetric(core), (core - core.mT) / 2, rotated - dot(self.u, core)

    def moved(self, dx: jax.Array) -> "_SVD":
        """The decomposition after a change, to first order."""
        u, s, v = self
        even, skew, outside = self.split(dx)
        shared = even * _reciprocal(row(s) - column(s))
        opposed = skew * _reciprocal(row(s) + column(s))
        du = dot(u, shared + opposed) + outside * row(_reciprocal(s))
        return _SVD(u + du, s + jnp.linalg.diagonal(even), v + dot(v, shared - opposed))


class _SingularMap(NamedTuple):
    """Sends the singular values below `cut` to zero, and each other s to slope·s + shift."""

    slope: float
    cut: Any
    shift: Any

    def _image(self, s: jax.Array) -> jax.Array:
        return jnp.where(s < self.cut, 0, self.slope * s + self.shift)

    def value(self, svd: _SVD) -> jax.Array:
        return dot(svd.u * row(self._image(svd.s)), svd.v.mT)

    def change(self, svd: _SVD, dx: jax.Array, dshift: Any = 0) -> jax.Array:
        u, s, v = svd
        kept, mapped = s >= self.cut, self._image(s)

        def ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
            return jnp.where(bottom == 0, self.slope * like(row(kept), s), top / nonzero(bottom))

        even, skew, outside = svd.split(dx)
        core = even * _divided_differences(s, mapped, kept, self.slope)
        core += skew * ratio(column(mapped) + row(mapped), column(s) + row(s))
        left = dot(u, core) + outside * ratio(row(mapped), row(s))
        return dot(left + u * row(jnp.where(kept, like(dshift, s), 0)), v.mT)


@jax.custom_jvp
def _shrink_singular(x: jax.Array, amount: jax.Array) -> jax.Array:
    return _SingularMap(1, amount, -amount).value(_SVD.of(x))


@_shrink_singular.defjvp
def _shrink_singular_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, amount), (dx, damount) = primals, tangents
    fixed, still = freeze(x)
    svd, shrink = _SVD.of(fixed), _SingularMap(1, amount, -amount)
    return shrink.value(svd) + shrink.change(svd, still), shrink.change(svd.moved(still), dx, -damount)


@jax.custom_jvp
def _singular_sum(x: jax.Array) -> jax.Array:
    return jnp.sum(_SVD.of(x).s, -1)


@_singular_sum.defjvp
def _singular_sum_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    fixed, still = freeze(*primals)
    svd, sign = _SVD.of(fixed), _SingularMap(0, 16 * jnp.finfo(fixed.dtype).eps, 1)
    gradient = sign.value(svd)
    result = jnp.sum(svd.s, -1) + jnp.sum(gradient * still, MATRIX)
    return result, jnp.sum((gradient + sign.change(svd, still)) * tangents[0], MATRIX)


class NuclearNorm(Norm):
    """weight·Σ σᵢ(x), the sum of the singular values of the last two axes. Leading axes are summed.

    Example:
        >>> print(fb.NuclearNorm().prox(jnp.array([[2.0, 1.0], [1.0, 2.0]]), 2.0))
        [[0.5 0.5]
         [0.5 0.5]]
    """

    _calls_lapack = True

    def _tall(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The matrices with entries up to 1 and no more columns than rows, and their scales."""
        x = one_array(self, x, 2)
        scale = unit(x, MATRIX)
        return (x.mT if x.shape[-2] < x.shape[-1] else x) / scale, scale

    def __call__(self, x: jax.Array) -> jax.Array:
        tall, scale = self._tall(x)
        return like(self.weight, tall) * jnp.sum(scale[..., 0, 0] * _singular_sum(tall))

    def prox(self, x: jax.Array, step: Scalar) -> jax.Array:
        tall, scale = self._tall(x)
        result = scale * _shrink_singular(tall, self._amount(step, tall) / scale[..., 0])
        return result if result.shape == x.shape else result.mT
