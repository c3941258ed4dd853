"""Orthogonal bases for a stack of equally long vectors, in which the Jacobian of a prox is diagonal."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.batching import instancewise
from fastfb_jax.base.struct import Struct
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.products import dot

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
        return dot(v[:, None], self.vectors)[:, 0]

    def back(self, v: jax.Array) -> jax.Array:
        return dot(self.vectors, v[..., None])[..., 0]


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

    @staticmethod
    def _mixed(v: jax.Array) -> jax.Array:
        return jnp.concatenate([_HALF * (v[:, :1] + v[:, 1:2]), _HALF * (v[:, :1] - v[:, 1:2]), v[:, 2:]], 1)

    def into(self, v: jax.Array) -> jax.Array:
        return self._mixed(jnp.concatenate([v[:, :1], self.rest.into(v[:, 1:])], 1))

    def back(self, v: jax.Array) -> jax.Array:
        v = self._mixed(v)
        return jnp.concatenate([v[:, :1], self.rest.back(v[:, 1:])], 1)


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
        symmetric = dot(dot(self.vectors.mT, V + V.mT), self.vectors)
        return (self._scales() * jnp.where(self.is_skew(V.shape[-1]), V - V.mT, symmetric)).reshape(v.shape)

    def back(self, v: jax.Array) -> jax.Array:
        V = self._scales() * as_matrices(v)
        skew = jnp.where(self.is_skew(V.shape[-1]), V, 0)
        half = dot(dot(self.vectors, V - skew), self.vectors.mT)
        return ((half + half.mT) + (skew - skew.mT)).reshape(v.shape)


def inner(a: jax.Array, b: jax.Array) -> jax.Array:
    """Along the last axis, which is kept. A short sum is written out, so that it needs no kernel."""
    products = a * b
    if products.shape[-1] > 4:
        return jnp.sum(products, -1, keepdims=True)
    return sum((products[..., k : k + 1] for k in range(1, products.shape[-1])), products[..., :1])


def length(v: jax.Array) -> jax.Array:
    return jnp.sqrt(inner(v, v))
