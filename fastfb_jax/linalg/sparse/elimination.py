"""A whole factorisation: rounds of leaves, which are not coupled to each other, and then a core.

With the leaves' diagonal d and their columns E, the rest loses E·d⁻¹·Eᵀ. That Gram matrix is summed from
the pairs of nonzeros in each column.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.base.struct import PyTree
from fastfb_jax.linalg import patterns
from fastfb_jax.linalg.indexing import add_at, sum_into, take
from fastfb_jax.linalg.patterns import Pattern
from fastfb_jax.linalg.sparse import ordering
from fastfb_jax.linalg.sparse.core import Core, lift
from fastfb_jax.linalg.sparse.ordering import Graph

# The time of a pair of nonzeros on a CPU, in multiplications of a matrix product.
PAIR_COST = 45


class Factor(NamedTuple):
    pivots: jax.Array  # d
    multipliers: jax.Array  # the nonzeros of E·d⁻¹
    core: PyTree


def pair_count(graph: Graph, leaves: np.ndarray) -> int:
    degrees = ordering.degrees(graph)[leaves]
    return int(np.sum(degrees * (degrees + 1) // 2))


def remainder(graph: Graph, leaves: np.ndarray) -> Graph:
    """The graph without the leaves, whose neighbours are joined."""
    columns = graph[leaves]
    rows, others = (graph + columns.T @ columns).nonzero()
    gone = np.isin(np.arange(graph.shape[0]), leaves)
    kept = ~gone[rows] & ~gone[others] & (rows > others)
    return ordering.graph_of(rows[kept], others[kept], graph.shape[0])


class Leaves(Core):
    """One round, and the core that follows it. The storage holds E, then d, and then the core's."""

    def __init__(self, graph: Graph, leaves: np.ndarray, core: Core) -> None:
        self._columns, self._count, self.core = graph[leaves], len(leaves), core
        self.nodes, self._own = np.append(leaves, core.nodes), self._columns.nnz + len(leaves)
        self.description, self.padding_sign = core.description, core.padding_sign
        self.size = self._own + core.size
        self.factor_cost = core.factor_cost + PAIR_COST * pair_count(graph, leaves)
        self.solve_cost = core.solve_cost + settings.NONZERO_COST * (2 * self._columns.nnz + len(leaves))

    @functools.cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The leaf of each nonzero of E, and its row in the core."""
        places = np.zeros(self._columns.shape[1] + 1, int)
        places[self.core.nodes] = np.arange(len(self.core.nodes))
        leaf, width = np.repeat(np.arange(self._count), ordering.degrees(self._columns)), len(self.nodes)
        return np.divmod(np.sort(leaf * width + places[self._columns.indices]), width)

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two nonzeros of each, and the slot that it changes."""
        (first, second), position = patterns.pairs(ordering.degrees(self._columns)), self._entries[1]
        return first, second, self.core.slots(position[first], position[second])

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        (leaf, position), count, width = self._entries, self._count, len(self.nodes)
        in_E = np.searchsorted(leaf * width + position, columns * width + rows - count)
        found, inner = np.where(rows == columns, len(leaf) + rows, in_E), columns >= count
        found[inner] = self._own + self.core.slots(rows[inner] - count, columns[inner] - count)
        return found

    def factor(self, storage: jax.Array, least: jax.Array, in_parallel: bool) -> Factor:
        (first, second, targets), leaf = self._pairs, self._entries[0]
        E, pivots, rest = jnp.split(storage, [len(leaf), self._own])
        # Only the rounding of an earlier round can make a pivot smaller than its regularisation.
        own, least = jnp.split(least, [self._count])
        pivots = jnp.copysign(jnp.maximum((1 + lift(own.dtype)) * jnp.abs(pivots), jnp.abs(own)), own)
        multipliers = E / take(pivots, leaf)
        rest = add_at(rest, targets, -take(multipliers, first) * take(E, second))
        return Factor(pivots, multipliers, self.core.factor(rest, least, in_parallel))

    def solve(self, factor: Factor, v: jax.Array, in_parallel: bool) -> jax.Array:
        (leaf, position), (on_leaves, on_core) = self._entries, jnp.split(v, [self._count])
        on_core = add_at(on_core, position, -factor.multipliers * take(on_leaves, leaf))
        on_core = self.core.solve(factor.core, on_core, in_parallel)
        terms = -factor.multipliers * take(on_core, position)
        return jnp.append(add_at(on_leaves / factor.pivots, leaf, terms), on_core)


class Elimination:
    """For the symmetric matrix that has each nonzero of a pattern at its place and at the mirrored one."""

    def __init__(self, pattern: Pattern, first: Leaves) -> None:
        self._pattern, self._first, self.core = pattern, first, first.core
        while isinstance(self.core, Leaves):
            self.core = self.core.core
        self.factor_cost = first.factor_cost + PAIR_COST * len(pattern)
        self.solve_cost = first.solve_cost + settings.NONZERO_COST * len(first.core.nodes)

    @functools.cached_property
    def _places(self) -> np.ndarray:
        places = np.zeros(self._pattern.shape[0] + 1, int)
        places[self._first.nodes] = np.arange(len(self._first.nodes))
        return places[:-1]

    @functools.cached_property
    def _slots(self) -> np.ndarray:
        """Of the diagonal, and then of the pattern."""
        low, high = np.sort(self._places[self._pattern.indices], axis=1).T
        diagonal = np.arange(len(self._first.nodes))
        return self._first.slots(np.append(diagonal, high), np.append(diagonal, low))

    def _arranged(self, v: jax.Array, padding: float) -> jax.Array:
        return take(jnp.append(v, jnp.full(1, padding, v.dtype)), self._first.nodes % (len(v) + 1))

    def factor(self, values: jax.Array, diagonal: jax.Array, in_parallel: bool) -> Factor:
        """`diagonal` is added to the matrix, and alone makes it quasi-definite."""
        least = self._arranged(diagonal, self.core.padding_sign)
        storage = sum_into(self._first.size, self._slots, jnp.concatenate([least, values]))
        return self._first.factor(storage, least, in_parallel)

    def solve(self, factor: Factor, v: jax.Array, in_parallel: bool) -> jax.Array:
        return take(self._first.solve(factor, self._arranged(v, 0), in_parallel), self._places)
