"""A whole factorisation: the leaves, which are not coupled to each other, and then the core.

With the leaves' diagonal d and their columns E, the core loses E·d⁻¹·Eᵀ. That Gram matrix is summed from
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
from fastfb_jax.linalg.sparse.core import Core
from fastfb_jax.linalg.sparse.ordering import Graph

# The time of a pair of nonzeros on a CPU, in multiplications of a matrix product.
PAIR_COST = 45


class Factor(NamedTuple):
    pivots: jax.Array  # d
    multipliers: jax.Array  # the nonzeros of E·d⁻¹
    core: PyTree


class _Tables(NamedTuple):
    leaf: np.ndarray  # of each nonzero of E
    position: np.ndarray  # its row in the core
    outer: np.ndarray  # the given nonzeros that touch a leaf, and their slots in [E, d]
    inner: np.ndarray  # the others, and their slots in the core
    diagonal: np.ndarray  # the slots of the core's
    first: np.ndarray  # of each pair
    second: np.ndarray
    targets: np.ndarray
    places: np.ndarray  # of each node, in [leaves, core]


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


class Elimination:
    """For the symmetric matrix that has each nonzero of a pattern at its place and at the mirrored one."""

    def __init__(self, pattern: Pattern, graph: Graph, leaves: np.ndarray, core: Core) -> None:
        self._pattern, self._leaves, self._columns, self.core = pattern, leaves, graph[leaves], core
        terms = len(pattern) + pair_count(graph, leaves)
        self.factor_cost = core.factor_cost + PAIR_COST * terms
        self.solve_cost = core.solve_cost + settings.NONZERO_COST * (2 * self._columns.nnz + graph.shape[0])

    @functools.cached_property
    def _tables(self) -> _Tables:
        nodes, count, size = self.core.nodes, len(self._leaves), self._pattern.shape[0]
        places = np.zeros(size + 1, int)
        places[np.append(self._leaves, nodes)] = np.arange(count + len(nodes))
        degrees = ordering.degrees(self._columns)
        leaf, width = np.repeat(np.arange(count), degrees), count + len(nodes)
        keys = np.sort(leaf * width + places[self._columns.indices])
        position = keys % width - count
        low, high = np.sort(places[self._pattern.indices], axis=1).T
        (outer,), (inner,) = np.nonzero(low < count), np.nonzero(low >= count)
        in_leaves = np.where(low == high, len(keys) + low, np.searchsorted(keys, low * width + high))[outer]
        first, second = patterns.pairs(degrees)
        return _Tables(
            leaf=leaf,
            position=position,
            outer=np.stack([outer, in_leaves]),
            inner=np.stack([inner, self.core.slots(high[inner] - count, low[inner] - count)]),
            diagonal=self.core.slots(*2 * [np.arange(len(nodes))]),
            first=first,
            second=second,
            targets=self.core.slots(position[first], position[second]),
            places=places[:-1],
        )

    def _arranged(self, v: jax.Array, padding: jax.Array) -> tuple[jax.Array, jax.Array]:
        return take(v, self._leaves), take(jnp.append(v, padding), self.core.nodes % (len(v) + 1))

    def factor(self, values: jax.Array, diagonal: jax.Array, in_parallel: bool) -> Factor:
        """`diagonal` is added to the matrix, and alone makes it quasi-definite."""
        tables = self._tables
        of_leaves, least = self._arranged(diagonal, jnp.full(1, self.core.padding_sign, diagonal.dtype))
        leaves = jnp.pad(of_leaves, (len(tables.leaf), 0))
        E, pivots = jnp.split(
            add_at(leaves, tables.outer[1], take(values, tables.outer[0])), [len(tables.leaf)]
        )
        multipliers = E / take(pivots, tables.leaf)
        terms = (
            least,
            take(values, tables.inner[0]),
            -take(multipliers, tables.first) * take(E, tables.second),
        )
        slots = np.concatenate([tables.diagonal, tables.inner[1], tables.targets])
        storage = sum_into(self.core.size, slots, jnp.concatenate(terms))
        return Factor(pivots, multipliers, self.core.factor(storage, least, in_parallel))

    def solve(self, factor: Factor, v: jax.Array, in_parallel: bool) -> jax.Array:
        tables, (on_leaves, on_core) = self._tables, self._arranged(v, jnp.zeros(1, v.dtype))
        on_core = add_at(on_core, tables.position, -factor.multipliers * take(on_leaves, tables.leaf))
        on_core = self.core.solve(factor.core, on_core, in_parallel)
        terms = -factor.multipliers * take(on_core, tables.position)
        return take(jnp.append(add_at(on_leaves / factor.pivots, tables.leaf, terms), on_core), tables.places)
