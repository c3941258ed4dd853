"""Weighted Gram matrices, of matrices that may be sharded."""

import functools
import itertools
import operator

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, meshes
from fastfb_jax.linalg.operators import Blocks, Operator, may_be_sharded
from fastfb_jax.linalg.products import dot, transposed

# A sharded Gram matrix is summed over at most this many pieces.
GRAM_PIECES = 16


def gram(matrix: Operator, weights: jax.Array | None, axis: int) -> jax.Array:
    """Mᵀ·diag(w)·M for axis 0, and M·diag(w)·Mᵀ for axis 1."""
    M = matrix.dense()
    if may_be_sharded(matrix):
        return _in_pieces(matrix, jnp.ones(M.shape[axis], M.dtype) if weights is None else weights, axis)
    weighted = M if weights is None else jnp.expand_dims(weights, 1 - axis) * M
    return dot(weighted, M.T) if axis else dot(transposed(weighted), M)


def _in_pieces(matrix: Operator, weights: jax.Array, axis: int) -> jax.Array:
    """A sum over strided pieces of M. However M is sharded, a device gathers one piece at a time."""
    blocks = matrix.blocks if isinstance(matrix, Blocks) else (matrix,)
    if isinstance(matrix, Blocks) and matrix.axis == axis:
        parts = jnp.split(weights, list(itertools.accumulate(block.shape[axis] for block in blocks[:-1])))
        return functools.reduce(operator.add, map(_in_pieces, blocks, parts, itertools.repeat(axis)))
    devices = meshes.device_count(matrix)
    count = min(devices, GRAM_PIECES)
    # If the summed axis is the sharded one, each piece should lie evenly on the devices.
    multiple = count * devices if len(weights) >= count * devices else count

    def cut(array: jax.Array) -> jax.Array:
        array = jnp.pad(array, ((0, -len(array) % multiple), (0, 0)))
        return array.reshape(-1, count, array.shape[1])

    scales, pieces = cut(weights[:, None]), [cut(b.dense().T if axis else b.dense()) for b in blocks]

    def add(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        index, gram = carry
        piece = jnp.concatenate([array[:, index] for array in pieces], axis=1)
        return index + 1, gram + dot((scales[:, index] * piece).T, piece)

    order = matrix.shape[1 - axis]
    return loops.repeat(add, (jnp.int32(0), jnp.zeros((order, order), weights.dtype)), count)[1]
