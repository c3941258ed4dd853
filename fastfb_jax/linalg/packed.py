"""A sparse matrix laid out for many products.

In coordinate format each nonzero is one addition into the result, which a CPU does in sequence and a GPU
atomically. Here each row is cut into strips of a few nonzeros, which are summed side by side first, as in
the sliced ELLPACK format (Monakov, Lokhmotov and Avetisyan, 2010). The transpose has its own strips.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base import platform, settings
from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import PyTree, map_nodes
from fastfb_jax.linalg import patterns
from fastfb_jax.linalg.indexing import add_at, sum_into, take
from fastfb_jax.linalg.operators import Operator, Sparse
from fastfb_jax.linalg.patterns import Pattern

WIDTHS = 1, 2, 3, 4, 5, 6
# Adding a strip into the result costs as much as this many of its entries.
SCATTER_COST = 2


class Strips(NamedTuple):
    values: jax.Array  # width × strips, padded with zeros
    sources: jax.Array  # the entry that each value multiplies
    targets: jax.Array | None  # the entry that each strip adds to, unless there is one strip for each

    def product(self, size: int, v: jax.Array) -> jax.Array:
        sums = functools.reduce(jnp.add, jnp.unstack(self.values * take(v, self.sources)))
        return sums if self.targets is None else sum_into(size, self.targets, sums)


@functools.lru_cache(settings.CACHED_ANALYSES)
def _layout(pattern: Pattern, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """`Strips`, with the place of each value in the pattern. Padding has the place after the last."""
    targets, sources = pattern.indices[:, axis], pattern.indices[:, 1 - axis]
    counts = np.bincount(targets, minlength=pattern.shape[axis])
    width = min(WIDTHS, key=lambda width: (width + SCATTER_COST) * np.sum(-(-counts // width)))
    whole = counts.max() <= max(WIDTHS)
    width, strips = (counts.max(), np.ones_like(counts)) if whole else (width, -(-counts // width))
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), strips)
    within = width * patterns.ranges(np.zeros_like(strips), strips) + np.arange(width)[:, None]
    positions = np.where(within < counts[owners], (np.cumsum(counts) - counts)[owners] + within, len(targets))
    places = np.append(np.argsort(targets, kind="stable"), len(targets))[positions].astype(np.int32)
    return places, np.append(sources, np.int32(0))[places], None if whole else owners


def _strips(pattern: Pattern, values: jax.Array, axis: int) -> Strips:
    places, sources, targets = lax.optimization_barrier(jax.tree.map(jnp.asarray, _layout(pattern, axis)))
    return Strips(take(jnp.pad(values, (0, 1)), places), sources, targets)


class Packed(Sparse):
    by_rows: Any = None
    by_columns: Any = None

    def apply(self, x: jax.Array) -> jax.Array:
        return self.by_rows.product(self.shape[0], x)

    def adjoint(self, y: jax.Array) -> jax.Array:
        return self.by_columns.product(self.shape[1], y)

    def operand(self, v: jax.Array) -> jax.Array:
        # XLA would compute an entry of v again for each nonzero, but fuses nothing through a scatter.
        places = self.by_columns.sources[0, :2]
        return platform.choose(
            cpu=lambda: varying(add_at(v, places, jnp.zeros(len(places), v.dtype))),
            accelerator=lambda: varying(v),
        )

    def entrywise(self, function: Callable[[jax.Array], jax.Array]) -> Operator:
        rows, columns = (s._replace(values=function(s.values)) for s in (self.by_rows, self.by_columns))
        return self.replace(values=function(self.values), by_rows=rows, by_columns=columns)


def packed(root: PyTree) -> PyTree:
    """Lay out the sparse matrices of a tree whose patterns are known."""

    def pack(node: Any) -> Any:
        if type(node) is not Sparse or node.known is None or not len(node.known):
            return node
        strips = (_strips(node.known, node.values, axis) for axis in (0, 1))
        return Packed(node.values, node.rows, node.columns, node.extent, node.known, *strips)

    return map_nodes(Sparse, pack, root)
