"""The inverse of a KKT matrix whose rows come and go (Goldfarb and Idnani, 1983), in arrays of a fixed shape.

For a positive definite H of order n, each of n slots is empty or holds an active row of A. The square matrix
T has the rows of Z in the empty slots, and those of N in the others, where

    Z·H·Zᵀ = I,    A·Zᵀ = 0,    A·Nᵀ = I,    N·H·Zᵀ = 0.

So H·x + Aᵀ·y = r and A·x = 0 have the solution x = Zᵀ·Z·r and y = N·r, and adding Nᵀ·s to x makes A·x = s.
A row enters by a reflection of Z, and leaves by a projection of N. Nothing here calls LAPACK, scatters or
sorts, so that a CPU can run a whole loop as one native function.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base import loops
from fastfb_jax.linalg.indexing import take
from fastfb_jax.linalg.products import dot
from fastfb_jax.linalg.reductions import tally

NONE = -1
# XLA reduces a longer axis in windows, which it does not vectorise.
_PLAIN_REDUCTION = 32


def inverse_root(matrix: jax.Array) -> jax.Array:
    """The inverse of the lower Cholesky factor, by elimination in place. It ends in NaN without one."""
    index = positions(len(matrix))

    def eliminate(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        k, T = carry
        row, root = take(T, k), lax.rsqrt(take(take(T, k), k))
        row, below = lax.optimization_barrier(
            (jnp.where(index == k, 1, row) * root, jnp.where(index > k, row * root, 0))
        )
        T = jnp.where((index == k)[None], 0, T) - below[:, None] * row[None]
        return k + 1, with_row(T, k, jnp.where(index <= k, row, 0))

    return loops.while_loop(lambda carry: carry[0] < len(matrix), eliminate, (jnp.int32(0), matrix))[1]


def positions(size: int) -> jax.Array:
    return lax.iota(jnp.int32, size)


def with_row(matrix: jax.Array, k: jax.Array, row: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(matrix, row, k, 0, allow_negative_indices=False)


def argmax(values: jax.Array) -> jax.Array:
    """That of the magnitudes. In float64 they tie if they differ only in their last few bits.

    They are ordered like their bits, whose last make room for the index. A maximum of integers is vectorised.
    """
    if values.dtype != jnp.float64:
        bits = lax.bitcast_convert_type(values, jnp.int32) & np.iinfo(np.int32).max
        return jnp.max(jnp.where(bits == jnp.max(bits), positions(len(values)), 0))
    mask = 2 ** len(values).bit_length() - 1
    bits = lax.bitcast_convert_type(values, jnp.int64) & (np.iinfo(np.int64).max - mask)
    keys = bits | lax.iota(jnp.int64, len(values))
    if len(keys) > _PLAIN_REDUCTION:
        keys = lax.optimization_barrier(jnp.pad(keys, (0, -len(keys) % 16)).reshape(-1, 16))
    return (jnp.max(keys) & mask).astype(jnp.int32)


class Direction(NamedTuple):
    """The response to a force r: x falls by `move`, and the full slots' multipliers by `coordinates`."""

    coordinates: jax.Array  # T·r
    move: jax.Array  # Zᵀ·Z·r
    curvature: jax.Array  # rᵀ·move
    travel: jax.Array  # ‖move‖²


class Update(NamedTuple):
    """T + a·moveᵀ + b·T[k]ᵀ, with a new row k."""

    a: jax.Array
    b: jax.Array
    row: jax.Array


class Basis(NamedTuple):
    T: jax.Array
    rows: jax.Array  # the one in each slot, or `NONE`
    slots: jax.Array  # that of each row, or a negative number

    @classmethod
    def empty(cls, root: jax.Array, rows: int) -> "Basis":
        return cls(root, *(jnp.full(size, NONE, jnp.int32) for size in (len(root), rows)))

    @property
    def full(self) -> jax.Array:
        return self.rows >= 0

    def by_slot(self, values: jax.Array) -> jax.Array:
        """From a value for each row to one for each slot."""
        return jnp.where(self.full, take(values, jnp.maximum(self.rows, 0)), 0)

    def by_row(self, values: jax.Array, otherwise: jax.Array | float = 0.0) -> jax.Array:
        return jnp.where(self.slots >= 0, take(values, jnp.maximum(self.slots, 0)), otherwise)

    def in_units(self, units: jax.Array) -> "Basis":
        """That of the rows (x, Kx) before x and they were divided by `units`."""
        rows = jnp.where(self.full, 1 / self.by_slot(units), 1)
        return self._replace(T=rows[:, None] * self.T * units[None, : len(rows)])

    def free_slot(self) -> jax.Array:
        return jnp.max(jnp.where(self.full, 0, positions(len(self.rows))))

    def direction(self, force: jax.Array) -> Direction:
        coordinates = dot(self.T, force)
        free = jnp.where(self.full, 0, coordinates)
        move = dot(free, self.T)
        return Direction(coordinates, move, *tally(sums=[free**2, move**2]))

    def squared_lengths(self) -> jax.Array:
        """Of T's rows. An active row's length is at least the inverse of its distance from the others."""
        return dot(self.T**2, jnp.ones(len(self.T), self.T.dtype))

    def entering(self, direction: Direction, k: jax.Array) -> Update:
        """Put the force of a direction into the empty slot k."""
        d, move, curvature, _ = direction
        length = jnp.where(take(d, k) < 0, 1, -1) * jnp.sqrt(curvature)
        scale = 1 / (curvature - length * take(d, k))
        a, b = -d * jnp.where(self.full, 1 / curvature, scale), jnp.where(self.full, 0, d * (scale * length))
        return Update(a, b, move / curvature)

    def leaving(self, H: jax.Array, shift: jax.Array, k: jax.Array) -> Update:
        """Empty slot k, for the matrix H + shift·I."""
        row = take(self.T, k)
        overlap = dot(self.T, dot(row, H) + shift * row)
        b = jnp.where(self.full, overlap * (-1 / take(overlap, k)), 0)
        return Update(jnp.zeros_like(b), b, row * lax.rsqrt(take(overlap, k)))

    def updated(self, update: Update, move: jax.Array, k: jax.Array) -> jax.Array:
        """The new T. The barrier lets it overwrite the old."""
        (a, b, new), move, old = lax.optimization_barrier((update, move, take(self.T, k)))
        return with_row(self.T + a[:, None] * move[None] + b[:, None] * old[None], k, new)
