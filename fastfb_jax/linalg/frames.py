"""Orthogonal bases for a stack of equally long vectors, in which the Jacobian of a prox is diagonal."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base.batching import instancewise
from fastfb_jax.base.struct import Struct
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.products import dot

SMALL_ORDER = 6

_HALF = 0.5**0.5


def each(decompose: Callable[[jax.Array], Any], stack: jax.Array) -> Any:
    """On a CPU one matrix at a time, because batched LAPACK calls can deadlock; see `compat/lapack.py`."""
    return jax.vmap(instancewise(lambda matrix: decompose(matrix)))(stack)


def eigenvectors(stack: jax.Array) -> jax.Array:
    return each(lambda matrix: jnp.linalg.eigh(matrix)[1], stack)


def as_matrices(vectors: jax.Array) -> jax.Array:
    order = math.isqrt(vectors.shape[-1])
    return vectors.reshape(len(vectors), order, order)


class Frame(Struct):
    """Q for each row of an array."""

    def into(self, v: jax.Array) -> jax.Array:
        """Qᵀ·v."""
        raise NotImplementedError

    def back(self, v: jax.Array) -> jax.Array:
        """Q·v."""
        raise NotImplementedError


class Explicit(Frame):
    vectors: jax.Array

    def into(self, v: jax.Array) -> jax.Array:
        return times(self.vectors.mT, v)

    def back(self, v: jax.Array) -> jax.Array:
        return times(self.vectors, v)

    @classmethod
    def spanning(cls, first: jax.Array, second: jax.Array) -> "Explicit":
        """For orthogonal vectors of three entries, either of which may be inexact where it is short."""
        longer = length(first) > length(second)
        first, second = jnp.where(longer, first, second), jnp.where(longer, second, first)
        first = first / nonzero(length(first))
        across = jnp.cross(first, second)
        size = length(across)
        vectors = jnp.stack([first, jnp.cross(across, first) / nonzero(size), across / nonzero(size)], -1)
        return cls(jnp.where(size[..., None] > 0, vectors, jnp.eye(3, dtype=first.dtype)[None]))


class Reflection(Frame):
    """Householder's, whose column at a pivot is a given direction. Other zeros of that direction stay put."""

    normal: jax.Array
    sign: jax.Array

    @classmethod
    def onto(cls, direction: jax.Array, pivot: Any = 0) -> "Reflection":
        axis = jnp.arange(direction.shape[-1])[None] == pivot
        unit = direction / nonzero(length(direction))
        sign = jnp.where(jnp.sum(unit, -1, where=axis, keepdims=True) < 0, -1, 1).astype(unit.dtype)
        normal = unit + sign * axis
        return cls(normal / length(normal), sign)

    def into(self, v: jax.Array) -> jax.Array:
        return self.sign * (2 * inner(self.normal, v) * self.normal - v)

    def back(self, v: jax.Array) -> jax.Array:
        return self.into(v)


class LorentzFrame(Frame):
    """For a direction a, the columns (1, a)/√2 and (1, −a)/√2, and then those across both."""

    rest: Reflection

    @classmethod
    def of(cls, point: jax.Array) -> "LorentzFrame":
        return cls(Reflection.onto(point[:, 1:]))

    def into(self, v: jax.Array) -> jax.Array:
        return mixed(jnp.concatenate([v[:, :1], self.rest.into(v[:, 1:])], 1))

    def back(self, v: jax.Array) -> jax.Array:
        v = mixed(v)
        return jnp.concatenate([v[:, :1], self.rest.back(v[:, 1:])], 1)


class RotatedFrame(LorentzFrame):
    """The same for a rotated cone. `of` takes a point of the plain one."""

    def into(self, v: jax.Array) -> jax.Array:
        return super().into(mixed(v))

    def back(self, v: jax.Array) -> jax.Array:
        return mixed(super().back(v))


def mixed(v: jax.Array) -> jax.Array:
    """With the sum and the difference of the first two entries, over √2. It is its own inverse."""
    return jnp.concatenate([_HALF * (v[:, :1] + v[:, 1:2]), _HALF * (v[:, :1] - v[:, 1:2]), v[:, 2:]], 1)


class Congruence(Frame):
    """For flattened matrices: the symmetric part of Uᵀ·V·U up to the diagonal, and V's skew part above it."""

    vectors: jax.Array

    @staticmethod
    def is_skew(order: int) -> np.ndarray:
        return ~np.tri(order, dtype=bool)

    def _scales(self) -> np.ndarray:
        return np.where(np.eye(self.vectors.shape[-1], dtype=bool), 0.5, _HALF).astype(self.vectors.dtype)[
            None
        ]

    def into(self, v: jax.Array) -> jax.Array:
        V = as_matrices(v)
        symmetric = products(products(self.vectors.mT, V + V.mT), self.vectors)
        return (self._scales() * jnp.where(self.is_skew(V.shape[-1]), V - V.mT, symmetric)).reshape(v.shape)

    def back(self, v: jax.Array) -> jax.Array:
        V = self._scales() * as_matrices(v)
        skew = jnp.where(self.is_skew(V.shape[-1]), V, 0)
        half = products(products(self.vectors, V - skew), self.vectors.mT)
        return ((half + half.mT) + (skew - skew.mT)).reshape(v.shape)


def inner(a: jax.Array, b: jax.Array) -> jax.Array:
    """Along the last axis, which is kept. A short sum is written out, so that it needs no kernel."""
    products = a * b
    if products.shape[-1] > 4:
        return jnp.sum(products, -1, keepdims=True)
    return sum((products[..., k : k + 1] for k in range(1, products.shape[-1])), products[..., :1])


def products(a: jax.Array, b: jax.Array) -> jax.Array:
    """Of two stacks of square matrices. Small ones are written out, since a library takes them one by one."""
    if a.shape[-1] > SMALL_ORDER:
        return dot(a, b)
    terms = [a[..., k : k + 1] * b[:, k : k + 1] for k in range(a.shape[-1])]
    return lax.optimization_barrier(sum(terms[1:], terms[0]))


def times(matrices: jax.Array, v: jax.Array) -> jax.Array:
    if v.shape[-1] > 4:
        return dot(matrices, v[..., None])[..., 0]
    return sum(
        (matrices[..., k] * v[:, k : k + 1] for k in range(1, v.shape[-1])), matrices[..., 0] * v[:, :1]
    )


def length(v: jax.Array) -> jax.Array:
    return jnp.sqrt(inner(v, v))
