"""Sparse affine maps that the host has found, evaluated in JAX."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import coo_array

from fastfb_jax.base import settings
from fastfb_jax.linalg.indexing import add_at, take
from fastfb_jax.linalg.patterns import Pattern
from fastfb_jax.linalg.stored import StoredBCOO
from fastfb_jax.linalg.tree import Layout


class Affine(NamedTuple):
    """constant + Σ matrixₖ·vectorₖ. A vector without terms is never read, so it batches nothing."""

    constant: np.ndarray
    matrices: tuple[coo_array, ...]

    @classmethod
    def of(cls, matrix: Any, sizes: Sequence[int]) -> "Affine":
        """From one matrix on all the vectors, end to end and followed by a 1."""
        matrix, edges = matrix.tocsc(), np.cumsum([0, *sizes])
        matrix.eliminate_zeros()
        parts = (
            matrix[:, start : start + size].tocsr().tocoo() for start, size in zip(edges, sizes, strict=False)
        )
        return cls(matrix[:, [edges[-1]]].toarray().ravel(), tuple(parts))

    def __call__(self, vectors: Sequence[jax.Array], dtype: Any) -> jax.Array:
        result = jnp.asarray(self.constant, dtype)
        for matrix, vector in zip(self.matrices, vectors, strict=True):
            if matrix.nnz:
                terms = matrix.data.astype(dtype) * take(vector, matrix.col)
                one_each = np.array_equal(matrix.row, np.arange(len(result)))
                result = result + terms if one_each else add_at(result, matrix.row, terms)
        return result


class AffineMatrix(NamedTuple):
    """A matrix whose entries are affine: those of a pattern, or else all of them, row by row."""

    entries: Affine
    shape: tuple[int, int]
    pattern: Pattern | None

    @classmethod
    def of(
        cls, terms: coo_array, shape: tuple[int, int], sizes: Sequence[int], small: bool
    ) -> "AffineMatrix":
        """`terms` has a row for each entry, row by row. In a `small` problem no pattern is worth keeping."""
        places, rows = np.unique(terms.row, return_inverse=True)
        if small or settings.NONZERO_COST * len(places) >= shape[0] * shape[1]:
            return cls(Affine.of(terms, sizes), shape, None)
        nonzeros = coo_array((terms.data, (rows, terms.col)), (len(places), terms.shape[1]))
        return cls(Affine.of(nonzeros, sizes), shape, Pattern(*np.divmod(places, shape[1]), shape))

    def __call__(self, vectors: Sequence[jax.Array], dtype: Any) -> Any:
        values = self.entries(vectors, dtype)
        if self.pattern is None:
            return values.reshape(self.shape)
        if len(self.pattern) > settings.MAX_NONZEROS:
            return StoredBCOO.of(values, self.pattern.indices, self.shape)
        return StoredBCOO.on(self.pattern, values)


class Reading(NamedTuple):
    """A pytree of arrays, each entry of which is a multiple of one entry of a vector."""

    entries: Affine
    layout: Layout

    @classmethod
    def of(cls, numbers: Any, size: int, weights: Any = None) -> "Reading":
        """`numbers` is what the vector 1, 2, … gives, and `weights` what ones give, if not just signs."""
        flat = _flat(numbers)
        factors = np.sign(flat) if weights is None else _flat(weights)
        rows = np.flatnonzero(factors)
        columns = np.rint(flat[rows] / factors[rows]).astype(int) - 1
        matrix = coo_array((factors[rows], (rows, columns.clip(0, size))), (len(flat), size + 1))
        return cls(Affine.of(matrix, [size]), Layout.of(numbers))

    def on(self, kept: np.ndarray) -> "Reading":
        """For a vector that has only these entries."""
        (matrix,) = self.entries.matrices
        return self._replace(entries=self.entries._replace(matrices=(matrix.tocsr()[:, kept].tocoo(),)))

    def agrees(self, vector: np.ndarray, result: Any) -> bool:
        return np.allclose(self.entries.matrices[0].tocsr() @ vector, _flat(result), rtol=1e-12, atol=0)

    def __call__(self, vector: jax.Array) -> Any:
        return self.layout.unflatten(self.entries([vector], vector.dtype))


def _flat(tree: Any) -> np.ndarray:
    """`Layout.flatten` on the host, where float64 keeps large numbers exact."""
    leaves = (np.ravel(leaf) for leaf in jax.tree.leaves(tree))
    return np.concatenate([v.astype(complex).view(float) if np.iscomplexobj(v) else v for v in leaves])
