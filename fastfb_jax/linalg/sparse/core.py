"""What is left to factorise once the leaves are eliminated."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.struct import PyTree

# The error of a pivot, in roundings of its terms.
SPARSE_ROUNDINGS = 2


class Core:
    """An order of the nodes, a layout of the lower triangle, and a way to factorise it."""

    description: str
    nodes: np.ndarray  # at each position, or −1 for padding
    padding_sign: int = 1
    size: int  # of the storage
    factor_cost: float  # on a CPU, in the units of `Analysis`
    solve_cost: float

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the entries at these positions are stored, for rows ≥ columns."""
        raise NotImplementedError

    def factor(self, storage: jax.Array, least: jax.Array, in_parallel: bool) -> PyTree:
        """`least` is the smallest magnitude that each pivot can have, with its sign."""
        raise NotImplementedError

    def solve(self, factor: PyTree, v: jax.Array, in_parallel: bool) -> jax.Array:
        raise NotImplementedError


def padded(nodes: np.ndarray, multiple: int) -> np.ndarray:
    return np.pad(nodes, (0, -len(nodes) % multiple), constant_values=-1)


def lift(dtype: Any) -> float:
    return SPARSE_ROUNDINGS * float(jnp.finfo(dtype).eps)


def lifted(blocks: jax.Array, sizes: jax.Array | None = None) -> jax.Array:
    """Diagonals moved away from zero by the rounding error of sums of these signed sizes, or of their own."""
    terms = blocks if sizes is None else sizes[..., None]
    return jnp.where(jnp.eye(blocks.shape[-1], dtype=bool), blocks + lift(blocks.dtype) * terms, blocks)
