"""Where a matrix may have nonzeros, as the host knows it while a program is traced."""

import functools
import hashlib
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from fastfb_jax.base import settings


class Pattern:
    """Coordinates, which may repeat. Equal patterns share a compiled program."""

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        self.indices = np.stack([rows, columns], axis=1).astype(np.int32)
        self.indices.flags.writeable = False
        self.shape = int(shape[0]), int(shape[1])
        self._key = self.shape, hashlib.sha256(self.indices.tobytes()).hexdigest()

    @property
    def rows(self) -> np.ndarray:
        return self.indices[:, 0]

    @property
    def columns(self) -> np.ndarray:
        return self.indices[:, 1]

    @functools.cached_property
    def is_diagonal(self) -> bool:
        return bool(np.all(self.rows == self.columns))

    def __len__(self) -> int:
        return len(self.indices)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Pattern({len(self)} nonzeros in {self.shape}, {self._key[1][:8]})"


def is_worth_knowing(shape: tuple[int, ...], nonzeros: int) -> bool:
    """A small matrix is made dense anyway, and a huge pattern would swell the program."""
    return shape[0] * shape[1] > settings.SMALL_MATRIX and nonzeros <= settings.MAX_NONZEROS


@functools.lru_cache(settings.CACHED_ANALYSES)
def full(shape: tuple[int, int]) -> Pattern | None:
    """Every entry, row by row, unless they are too many."""
    if shape[0] * shape[1] > settings.MAX_NONZEROS:
        return None
    rows, columns = np.indices(shape).reshape(2, -1)
    return Pattern(rows, columns, shape)


@functools.lru_cache(settings.CACHED_ANALYSES)
def joined(blocks: tuple[Pattern, ...], axis: int) -> Pattern:
    edges = np.cumsum([0, *(block.shape[axis] for block in blocks)])
    shifts = np.outer(edges, np.arange(2) == axis)
    rows, columns = np.concatenate([b.indices + shift for b, shift in zip(blocks, shifts, strict=False)]).T
    across = blocks[0].shape[1 - axis]
    return Pattern(rows, columns, (across, edges[-1]) if axis else (edges[-1], across))


def diagonal_blocks(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a square pattern, the independent block that it is in, and its place there."""
    graph = scipy.sparse.csr_array((np.ones(len(pattern), bool), pattern.indices.T), pattern.shape)
    block = csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(block)
    return block, ranges(0 * sizes, sizes)[np.argsort(np.argsort(block, kind="stable"))]


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`arange(start, start + count)` for each pair, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def pairs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All positions a ≥ b within each of consecutive runs of these lengths."""
    b = np.arange(counts.sum())
    rest = np.repeat(np.cumsum(counts), counts) - b
    return ranges(b, rest), np.repeat(b, rest)
