"""Functions of eigenvalues and of singular values.

First derivatives use divided differences, which are exact at repeated values. Only second derivatives
differentiate a decomposition, and they hold the vectors of a repeated value still.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import Scalar
from fastfb_jax.functions.common import geometric_mean, like, matmul, nonzero, one_array, unit
from fastfb_jax.functions.cones import Cone
from fastfb_jax.functions.norms import Norm

_MATRIX = (-2, -1)


def _column(values: jax.Array) -> jax.Array:
    return values[..., :, None]


def _row(values: jax.Array) -> jax.Array:
    return values[..., None, :]


def _symmetric(x: jax.Array) -> jax.Array:
    return (x + x.mT) / 2


def _sandwich(left: jax.Array, middle: jax.Array, right: jax.Array) -> jax.Array:
    return matmul(matmul(left, middle), right)


def _reciprocal(gap: jax.Array) -> jax.Array:
    """1/gap, and zero for a gap that rounding could explain in a matrix with entries up to 1."""
    tied = jnp.abs(gap) <= jnp.finfo(gap.dtype).eps ** 0.75
    return jnp.where(tied, 0, 1 / jnp.where(tied, 1, gap))


def _divided_differences(values: jax.Array, mapped: jax.Array, kept: jax.Array, slope: float) -> jax.Array:
    """Those of a map that has one slope on the kept values and is zero on the others."""
    straddles = _column(kept) != _row(kept)
    gap = jnp.where(straddles, _column(values) - _row(values), 1)
    return jnp.where(straddles, (_column(mapped) - _row(mapped)) / gap, slope * like(_row(kept), values))


@jax.custom_jvp
def _eigh(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(x, symmetrize_input=False)
    return values, vectors


@_eigh.defjvp
def _eigh_jvp(primals: Any, tangents: Any) -> Any:
    values, q = _eigh(*primals)
    change = _sandwich(q.mT, tangents[0], q)
    turn = _reciprocal(_row(values) - _column(values)) * change
    return (values, q), (jnp.linalg.diagonal(change), matmul(q, turn))


def _positive_part_and_factors(x: jax.Array) -> tuple[jax.Array, ...]:
    values, q = _eigh(x)
    mapped = jnp.where(values <= 0, 0, values)
    return matmul(q * _row(mapped), q.mT), q, _divided_differences(values, mapped, values > 0, 1)


@jax.custom_jvp
def _positive_part(x: jax.Array) -> jax.Array:
    return _positive_part_and_factors(x)[0]


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    result, q, differences = _positive_part_and_factors(*primals)
    return result, _sandwich(q, differences * _sandwich(q.mT, tangents[0], q), q.mT)


class PSDCone(Cone):
    """The symmetric positive semidefinite matrices, on the last two axes. Leading axes make a product.

    The variable is a full square matrix. Its projection is that of its symmetric part.

    Example:
        >>> print(fb.PSDCone().prox(jnp.array([[1.0, 3.0], [3.0, 1.0]]), 1.0))
        [[2. 2.]
         [2. 2.]]
    """

    def project(self, x: jax.Array) -> jax.Array:
        x = one_array(self, x, 2)
        if x.shape[-1] != x.shape[-2]:
            raise ValueError(f"PSDCone needs square matrices, but x has shape {x.shape}.")
        x = _symmetric(x)
        scale = unit(x, _MATRIX)
        return scale * _symmetric(_positive_part(x / scale))

    def _pool(self, steps: jax.Array) -> jax.Array:
        return geometric_mean(one_array(self, steps, 2), _MATRIX)


@jax.custom_jvp
def _svd(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The thin decomposition U·diag(s)·Vᵀ of a matrix that is not wide."""
    # LAPACK may never return from entries that are not finite.
    finite = jnp.all(jnp.isfinite(x), _MATRIX, keepdims=True)
    u, s, vt = jnp.linalg.svd(jnp.where(finite, x, 0), full_matrices=False)
    return u, jnp.where(finite[..., 0], s, jnp.nan), vt.mT


def _split_change(u: jax.Array, v: jax.Array, dx: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The symmetric and skew parts of Uᵀ·dx·V, and the part of dx·V outside the range of U."""
    rotated = matmul(dx, v)
    core = matmul(u.mT, rotated)
    return _symmetric(core), (core - core.mT) / 2, rotated - matmul(u, core)


@_svd.defjvp
def _svd_jvp(primals: Any, tangents: Any) -> Any:
    u, s, v = _svd(*primals)
    symmetric, skew, outside = _split_change(u, v, tangents[0])
    shared = symmetric * _reciprocal(_row(s) - _column(s))
    opposed = skew * _reciprocal(_row(s) + _column(s))
    du = matmul(u, shared + opposed) + outside * _row(_reciprocal(s))
    return (u, s, v), (du, jnp.linalg.diagonal(symmetric), matmul(v, shared - opposed))


def _map_singular_and_factors(slope: float, x: jax.Array, cut: jax.Array, shift: jax.Array) -> Any:
    u, s, v = _svd(x)
    kept = ~(s < cut)
    mapped = jnp.where(kept, slope * s + shift, 0)
    return matmul(u * _row(mapped), v.mT), u, s, v, kept, mapped


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_singular(slope: float, x: jax.Array, cut: jax.Array, shift: jax.Array) -> jax.Array:
    """Send the singular values below `cut` to zero, and each other s to slope·s + shift."""
    return _map_singular_and_factors(slope, x, cut, shift)[0]


@_map_singular.defjvp
def _map_singular_jvp(slope: float, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    result, u, s, v, kept, mapped = _map_singular_and_factors(slope, *primals)
    dx, _, dshift = tangents

    def ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
        return jnp.where(bottom == 0, slope * like(_row(kept), s), top / nonzero(bottom))

    symmetric, skew, outside = _split_change(u, v, dx)
    core = symmetric * _divided_differences(s, mapped, kept, slope)
    core += skew * ratio(_column(mapped) + _row(mapped), _column(s) + _row(s))
    left = matmul(u, core) + outside * ratio(_row(mapped), _row(s)) + u * _row(jnp.where(kept, dshift, 0))
    return result, matmul(left, v.mT)


@jax.custom_jvp
def _singular_sum(x: jax.Array) -> jax.Array:
    return jnp.sum(_svd(x)[1], -1)


@_singular_sum.defjvp
def _singular_sum_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x,), (dx,) = primals, tangents
    one = jnp.ones((*x.shape[:-2], 1), x.dtype)
    gradient = _map_singular(0.0, x, 16 * jnp.finfo(x.dtype).eps * one, one)
    return jnp.sum(gradient * x, _MATRIX), jnp.sum(gradient * dx, _MATRIX)


class NuclearNorm(Norm):
    """weight·Σ σᵢ(x), the sum of the singular values of the last two axes. Leading axes are summed.

    Example:
        >>> print(fb.NuclearNorm().prox(jnp.array([[2.0, 1.0], [1.0, 2.0]]), 2.0))
        [[0.5 0.5]
         [0.5 0.5]]
    """

    def _tall(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The matrices with entries up to 1 and no more columns than rows, and their scales."""
        x = one_array(self, x, 2)
        scale = unit(x, _MATRIX)
        return (x.mT if x.shape[-2] < x.shape[-1] else x) / scale, scale

    def __call__(self, x: jax.Array) -> jax.Array:
        tall, scale = self._tall(x)
        return like(self.weight, tall) * jnp.sum(scale[..., 0, 0] * _singular_sum(tall))

    def prox(self, x: jax.Array, step: Scalar) -> jax.Array:
        tall, scale = self._tall(x)
        cut = self._amount(step, tall) / scale[..., 0]
        result = scale * _map_singular(1.0, tall, cut, -cut)
        return result if result.shape == x.shape else result.mT
