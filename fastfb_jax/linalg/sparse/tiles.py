"""A right-looking L·D·Lᵀ on small square tiles, with a dense tail. For each column k of tiles:

    Aₖₖ = Lₖₖ·Dₖ·Lₖₖᵀ,    Lᵢₖ = Aᵢₖ·Lₖₖ⁻ᵀ·Dₖ⁻¹,    Aᵢⱼ −= Lᵢₖ·Dₖ·Lⱼₖᵀ  for i ≥ j > k.

Tiles are stored transposed, so that the columns which these products combine are contiguous.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base import settings
from fastfb_jax.linalg import patterns
from fastfb_jax.linalg.indexing import add_at, take
from fastfb_jax.linalg.sparse import ordering, quasidefinite, sweeps, tiling
from fastfb_jax.linalg.sparse.core import Core, lift, lifted, padded
from fastfb_jax.linalg.sparse.sweeps import Arrays, Sweep, Write, at, table
from fastfb_jax.linalg.sparse.tiling import TILE

# The time of a level of the tree on a CPU, in multiplications of a matrix product.
LEVEL_COST = 7000
# The time of a tile in a solve, in dense entries.
TILE_SOLVE_COST = 100

_INDEX = np.arange(TILE, dtype=np.uint32)


class Factor(NamedTuple):
    tiles: jax.Array  # of L, with I − Lₖₖ⁻¹ in the place of Lₖₖ
    pivots: jax.Array
    tail: jax.Array


class Tiles(Core):
    def __init__(self, tiles: np.ndarray, tail: np.ndarray, negatives: int, fill: ordering.Fill) -> None:
        assert fill.rows is not None
        self._order, self._tail, self._negatives = len(tiles), len(tail) // TILE, negatives
        levels, counts = tiling.heights(fill.parents[: len(tiles)]), fill.counts[: len(tiles)]
        by_level = np.argsort(levels, kind="stable")
        moved = np.append(np.argsort(by_level), len(tiles) + np.arange(self._tail))
        rows = moved[fill.rows[patterns.ranges((np.cumsum(counts) - counts)[by_level], counts[by_level])]]
        rows = rows[np.lexsort((rows, np.repeat(np.arange(len(tiles)), counts[by_level])))]
        self._columns = levels[by_level], counts[by_level], rows
        self._count, self.updates = len(tiles) + len(rows), int(np.sum(counts * (counts + 1) // 2))
        self.nodes = np.concatenate([tiles[by_level].ravel(), tail])
        self.size = TILE**2 * (self._count + self._tail**2)
        self.description = (
            f"a sparse factorisation with {TILE**2 * self._count + len(tail) ** 2 // 2} entries"
        )
        self.factor_cost = settings.TILE_COST * (self.updates + 2 * self._count + TILE * len(tiles))
        self.factor_cost += LEVEL_COST * levels.max(initial=0) + tiling.tail_cost(len(tail))
        self.solve_cost = TILE_SOLVE_COST * self._count + len(tail) ** 2

    @classmethod
    def of(cls, graph: ordering.Graph, negative: np.ndarray, parts: tiling.Parts) -> "Tiles | None":
        """For the graph that eliminating the leaves has left. `None` if the factor is too large."""
        tail = padded(parts.tail[np.argsort(~negative[parts.tail], kind="stable")], TILE)
        nodes, tile = np.concatenate([parts.tiles.ravel(), tail]), np.zeros(len(negative) + 1, int)
        tile[nodes] = np.arange(len(nodes)) // TILE
        rows, columns = graph.nonzero()
        quotient = ordering.graph_of(tile[rows], tile[columns], len(nodes) // TILE)
        fill = ordering.fill(quotient, settings.MAX_FACTOR_ENTRIES // TILE**2, with_rows=True)
        if fill is None:
            return None
        core = cls(parts.tiles, tail, int(negative[parts.tail].sum()), fill)
        return core if core.updates <= settings.MAX_UPDATES else None

    @functools.cached_property
    def _schedule(self) -> tiling.Schedule:
        return tiling.schedule(*self._columns)

    def _tile(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        in_tail = self._count + (columns - self._order) * self._tail + rows - self._order
        if not self._order:
            return in_tail
        keys = self._schedule.columns * len(self.nodes) + self._schedule.rows
        order = np.argsort(keys)
        found = np.searchsorted(keys[order], columns * len(self.nodes) + rows)
        return np.where(columns < self._order, order[np.minimum(found, len(keys) - 1)], in_tail)

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (self._tile(rows // TILE, columns // TILE) * TILE + columns % TILE) * TILE + rows % TILE

    @functools.cached_property
    def _updates(self) -> np.ndarray:
        """For each, the tile that it changes and the two that it multiplies."""
        first, second = self._schedule.pairs
        targets = self._tile(self._schedule.rows[first], self._schedule.rows[second])
        return np.stack([targets, first, second], axis=1).astype(np.uint32)

    def factor(self, storage: jax.Array, least: jax.Array, in_parallel: bool) -> Factor:
        A, least = storage.reshape(-1, TILE, TILE), least.reshape(-1, TILE)
        L, D = A[:0], least[:0]
        if self._order:
            diagonal = self.slots(*2 * [np.arange(TILE * self._order)])
            A = add_at(storage, diagonal, lift(storage.dtype) * take(storage, diagonal)).reshape(A.shape)
            A, L, D = self._factor_tiles(A, least[: self._order], in_parallel)
        if not self._tail:
            return Factor(L, D, storage[:0])
        tail = A[self._count :].reshape(self._tail, self._tail, TILE, TILE).transpose(1, 3, 0, 2)
        tail = quasidefinite.mirrored(tail.reshape(TILE * self._tail, -1))
        # Cancellation can leave a diagonal entry far below the terms whose rounding it holds.
        sizes = jnp.abs(jnp.diagonal(tail)).reshape(-1, TILE)
        if self._order:
            (feeding,) = np.nonzero(self._schedule.rows >= self._order)
            terms = take(L, feeding) ** 2 * jnp.abs(take(D, self._schedule.columns[feeding]))[..., None]
            sizes = add_at(sizes, self._schedule.rows[feeding] - self._order, jnp.sum(terms, axis=1))
        tail = lifted(tail, (jnp.sign(least[self._order :]) * sizes).ravel())
        return Factor(L, D, quasidefinite.factor(tail, self._negatives))

    def _factor_tiles(self, A: jax.Array, least: jax.Array, in_parallel: bool) -> Arrays:
        schedule = self._schedule
        columns, diagonal, updates = map(table, (schedule.columns, schedule.diagonal, self._updates))

        def pivot(k: jax.Array, j: Any, arrays: Arrays) -> list[Write]:
            """Gaussian elimination in place, which leaves Dₖ on the diagonal and Lₖₖ⁻ᵀ above it."""
            place = at(diagonal, k)
            tile = at(arrays[0], place)
            row, bound = at(tile, j), at(least, k, j)
            # Only rounding can give a pivot the wrong sign, or make it smaller than its regularisation.
            d = jnp.copysign(jnp.maximum(jnp.abs(at(row, j)), jnp.abs(bound)), bound)
            multipliers = jnp.where(j < _INDEX, row / d, 0)[None]
            column = jnp.where(
                j < _INDEX[:, None], row[:, None], lax.dynamic_slice_in_dim(tile, j, 1, axis=1)
            )
            row = jnp.where(j == _INDEX, d, -multipliers)
            return [
                Write(place, jnp.where(j == _INDEX[:, None], row, tile - column * multipliers), adds=False)
            ]

        def phases(arrays: Arrays, sweep: Sweep) -> Arrays:
            A, L, D = arrays
            (A,) = sweep(0, pivot, (A,), TILE)

            def divide(item: jax.Array, *_: Any) -> list[Write]:
                k = at(columns, item)
                place, above = at(diagonal, k), _INDEX[:, None] < _INDEX
                d = jnp.stack([at(A, place, j, j) for j in range(TILE)])
                inverse = jnp.where(above, at(A, place), _INDEX[:, None] == _INDEX)
                tile = jnp.where(
                    item == place, jnp.where(above, -at(A, item), 0), _product(inverse / d[None], at(A, item))
                )
                return [Write(item, tile, adds=False), Write(k, d, adds=False)]

            L, D = sweep(1, divide, (L, D), 1)

            def update(item: jax.Array, *_: Any) -> list[Write]:
                target, i, j = (at(updates, item, n) for n in range(3))
                scaled = -at(D, at(columns, j))[:, None] * at(L, j)
                return [Write(target, _product(scaled, at(L, i)), adds=True)]

            return *(sweep(2, update, (A,), 1) if self.updates else (A,)), L, D

        arrays = A, jnp.zeros_like(A[: self._count]), jnp.ones_like(least)
        return sweeps.run(phases, schedule.steps, arrays, in_parallel)

    def solve(self, factor: Factor, v: jax.Array, in_parallel: bool) -> jax.Array:
        v = self._substitute(factor.tiles, v, False, in_parallel)
        head, tail = jnp.split(v, [factor.pivots.size])
        tail = quasidefinite.solve(factor.tail, self._negatives, tail) if self._tail else tail
        return self._substitute(
            factor.tiles, jnp.append(head / factor.pivots.ravel(), tail), True, in_parallel
        )

    def _substitute(self, L: jax.Array, v: jax.Array, transpose: bool, in_parallel: bool) -> jax.Array:
        """L⁻¹·v or L⁻ᵀ·v, with the identity for the tail."""
        if not self._order:
            return v
        schedule, last = self._schedule, self._count - 1
        order = slice(None, None, -1 if transpose else 1)
        ends = table(np.c_[schedule.rows, schedule.columns][order, order])

        def eliminate(item: jax.Array, _: Any, arrays: Arrays) -> list[Write]:
            tile = at(L, last - item).T if transpose else at(L, item)
            source = at(arrays[0], at(ends, item, 1))
            return [Write(at(ends, item, 0), -_product(source[:, None], tile)[0], adds=True)]

        # The diagonal tiles of a step and its others are a step each.
        firsts = np.c_[schedule.steps[:, 1], schedule.steps[:, 1] + np.diff(schedule.steps[:, 0], append=0)]
        steps = firsts.ravel()[:-1] if in_parallel else np.array([0, self._count])
        steps = self._count - steps[::-1] if transpose else steps
        return sweeps.run(
            lambda arrays, sweep: sweep(0, eliminate, arrays, 1),
            steps[:, None],
            (v.reshape(-1, TILE),),
            in_parallel,
        )[0].ravel()


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    """aᵀ·b, written out. A library call would cost many times as much."""
    return functools.reduce(jnp.add, (a[k, :, None] * b[k, None] for k in range(TILE)))
