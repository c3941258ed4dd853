"""A definite block-tridiagonal matrix with a dense border, by block cyclic reduction (Heller, 1976).

A level eliminates every second block at once. With such a block D = L·Lᵀ, and C for its columns in the block
before it, the block after it and the border,

    G = C·L⁻ᵀ,    and those three lose G·Gᵀ.

What remains is block-tridiagonal again, and the last few blocks join the border as one dense matrix. So time
and memory are linear in the length, and the depth is its logarithm. It is Cholesky's method in another order,
and as stable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csgraph

from fastfb_jax.linalg.cholesky import inverse_root
from fastfb_jax.linalg.products import dot
from fastfb_jax.linalg.sparse import ordering, quasidefinite
from fastfb_jax.linalg.sparse.core import Core, lifted, padded

# The overhead of a block on a CPU, in multiplications of a matrix product.
BLOCK_OVERHEAD = 40_000
# Smaller blocks only add levels.
LEAST_BLOCK = 8
# A dense matrix of this order costs less than the levels that would reduce it.
DENSE_ORDER = 128


class Factor(NamedTuple):
    levels: list[jax.Array]  # [L⁻¹; −G·L⁻¹] of each eliminated block
    dense: jax.Array


def _narrowest(graph: ordering.Graph) -> tuple[int, np.ndarray]:
    """The least size of blocks that make the graph tridiagonal, and their nodes, with −1 for padding."""
    cuthill_mckee = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    given, found = np.arange(graph.shape[0]), []
    levels = ordering.levels(graph)
    for order in (given, cuthill_mckee, np.argsort(levels[0], kind="stable")):
        rows, columns = ordering.subgraph(graph, order).nonzero()
        reach = given.copy()
        np.maximum.at(reach, columns, rows)
        width = max(int(np.max(reach - given)), min(LEAST_BLOCK, len(given)))
        sizes = np.unique(np.linspace(max(width // 2, min(LEAST_BLOCK, width)), width, 64).astype(int))
        found.append((next(int(b) for b in sizes if np.all(reach // b - given // b <= 1)), order))
    # The stages of a control problem are its levels, of which the first and the last may be short.
    for level in levels:
        order, sizes = np.argsort(level, kind="stable"), np.bincount(level)
        if sizes.max() >= LEAST_BLOCK and len(sizes) * sizes.max() <= 2 * len(given):
            stages = np.full((len(sizes), sizes.max()), -1)
            stages[np.arange(sizes.max()) < sizes[:, None]] = order
            found.append((int(sizes.max()), stages.ravel()))
    return min(found, key=lambda pair: pair[0] * len(pair[1]))


class Band(Core):
    def __init__(self, inner: np.ndarray, block: int, border: np.ndarray, negative: np.ndarray) -> None:
        inner = padded(inner, block)
        self._length, self._block, self._border = len(inner) // block, block, len(border)
        self.padding_sign = -1 if negative[inner[0]] else 1
        opposed = negative[border] != negative[inner[0]]
        self._negatives = int(opposed.sum())
        self.nodes = np.concatenate([inner, border[np.argsort(~opposed, kind="stable")]])
        # A column holds its own block, the next one and the border.
        self._height = 2 * block + len(border)
        self.size = len(inner) * self._height + len(border) ** 2
        self.description = f"a banded factorisation with {self._length} blocks of order {block}"
        self.description += f" and a border of {len(border)}" if len(border) else ""
        self.factor_cost = len(inner) * (self._height + block) ** 2 + BLOCK_OVERHEAD * self._length
        self.solve_cost = 2 * len(inner) * (self._height + block) + BLOCK_OVERHEAD * self._length / 10

    @classmethod
    def of(cls, graph: ordering.Graph, negative: np.ndarray, inner: np.ndarray, border: np.ndarray) -> "Band":
        """The `inner` nodes, which have one sign, may lose their densest to the border."""
        dense = ordering.unusually_dense(ordering.degrees(ordering.subgraph(graph, inner)))
        found = []
        for moved in (dense, np.zeros_like(dense))[: 1 + int(dense.any())]:
            block, order = _narrowest(ordering.subgraph(graph, inner[~moved]))
            found.append(
                cls(np.append(inner[~moved], -1)[order], block, np.append(border, inner[moved]), negative)
            )
        return min(found, key=lambda band: band.size)

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        inner, (block, within) = self._length * self._block, np.divmod(columns, self._block)
        down = np.where(rows < inner, rows - block * self._block, rows - len(self.nodes) + self._height)
        in_corner = inner * self._height + (rows - inner) * self._border + columns - inner
        return np.where(columns < inner, (block * self._height + down) * self._block + within, in_corner)

    def factor(self, storage: jax.Array, least: jax.Array, in_parallel: bool) -> Factor:
        b, k = self._block, self._border
        columns, corner = jnp.split(self.padding_sign * storage, [self.size - k**2])
        D, below, border = jnp.split(columns.reshape(self._length, -1, b), [b, self._height - k], axis=1)
        D, corner = (lifted(quasidefinite.mirrored(m)) for m in (D, corner.reshape(k, k)))
        levels = []
        while len(D) > 1 and len(D) * b > DENSE_ORDER:
            # The even blocks go. The first has nothing before it, and the last may have nothing after it.
            root, kept = jax.vmap(inverse_root)(D[::2]), len(D) // 2
            G = dot(jnp.concatenate([_shifted(below[1::2].mT, len(root)), below[::2], border[::2]], 1), root)
            levels.append(jnp.concatenate([root.mT, -dot(G, root.mT)], axis=1))
            loss = dot(G, G.mT)
            corner -= jnp.sum(loss[:, 2 * b :, 2 * b :], axis=0)
            before, after = _to_kept(loss[:, :, :b], loss[:, :, b : 2 * b], kept)
            D = D[1::2] - before[:, :b] - after[:, b : 2 * b]
            below, border = -before[:, b : 2 * b], border[1::2] - before[:, 2 * b :] - after[:, 2 * b :]
        offset = (np.arange(len(D))[:, None] - np.arange(len(D)))[:, None, :, None]
        D, below = (m.transpose(1, 0, 2)[None] for m in (D, below))
        chain = jnp.where(offset == 0, D, jnp.where(offset == 1, below, 0)).reshape(len(offset) * b, -1)
        beside = border.mT.reshape(len(chain), k)
        dense = quasidefinite.mirrored(jnp.block([[corner, beside.T], [beside, chain]]))
        return Factor(levels, quasidefinite.factor(dense, self._negatives))

    def solve(self, factor: Factor, v: jax.Array, in_parallel: bool) -> jax.Array:
        b = self._block
        v, border = jnp.split(self.padding_sign * v, [self._length * b])
        v, halves = v.reshape(-1, b), []
        for level in factor.levels:
            found = dot(level, v[::2, :, None])[..., 0]
            halves.append(found[:, :b])
            border += jnp.sum(found[:, 3 * b :], axis=0)
            v = v[1::2] + jnp.add(*_to_kept(found[:, b : 2 * b], found[:, 2 * b : 3 * b], len(v) // 2))
        dense = quasidefinite.solve(factor.dense, self._negatives, jnp.append(border, v))
        border, x = dense[: self._border], dense[self._border :].reshape(-1, b)
        for level, half in zip(factor.levels[::-1], halves[::-1], strict=True):
            after, shared = _resized(x, len(half)), jnp.broadcast_to(border, (len(half), len(border)))
            known = jnp.concatenate([half, _shifted(x, len(half)), after, shared], 1)
            both = jnp.stack([dot(known[:, None], level)[:, 0], after], axis=1)
            x = both.reshape(-1, b)[: len(half) + len(x)]
        return jnp.append(x, border)


def _resized(blocks: jax.Array, count: int) -> jax.Array:
    return jnp.pad(blocks[:count], [(0, max(count - len(blocks), 0))] + [(0, 0)] * (blocks.ndim - 1))


def _shifted(kept: jax.Array, count: int) -> jax.Array:
    """For each of `count` eliminated blocks, what belongs to the kept block before it."""
    return jnp.pad(kept, [(1, 0)] + [(0, 0)] * (kept.ndim - 1))[:count]


def _to_kept(for_before: jax.Array, for_after: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """What `count` kept blocks get from the eliminated ones, as the one before and the one after."""
    return _resized(for_before[1:], count), for_after[:count]
