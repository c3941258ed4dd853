"""The entropies of an objective, read back from the exponential cones that CVXPY made of them.

It writes −w·entr(y) as −w·t, with (t, y, 1) in the cone. Where t serves nothing else, the term becomes part
of f, which saves a variable, three rows and a barrier that is not symmetric.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from fastfb_jax.interop.cvxpy.translation import Cones


class Tensors(NamedTuple):
    """Each has a row for each entry of its array, column by column. Its last column is for constants."""

    P: coo_array
    q: coo_array  # with the objective's constant last
    A: coo_array  # of [−A, b]


class Kept(NamedTuple):
    """What is left of CVXPY's program. The arguments of the entropies come first."""

    columns: np.ndarray
    rows: np.ndarray
    shape: tuple[int, int]  # before


def eliminated(
    cones: Cones, tensors: Tensors, shape: tuple[int, int], read: tuple[np.ndarray, np.ndarray]
) -> tuple[Cones, Kept]:
    """The rows and the columns that the user will `read` stay. So does a weight that a parameter enters."""
    (m, n), (P, q, A) = shape, tensors
    triples = m - 3 * (cones.exponential + len(cones.power)) + np.arange(3 * cones.exponential).reshape(-1, 3)
    column, row = np.divmod(A.row.astype(np.int64), max(m, 1))
    # The column of each row that is one variable, or n for the number 1.
    source = np.full(m, -1)
    plain = _sole_constants(A, row) & (A.data == 1) & ~np.isin(row, read[0])
    source[row[plain]] = column[plain]
    weights = np.zeros(n + 2)
    weights[q.row] = np.where(_sole_constants(q, q.row), -q.data, 0)
    weights[np.concatenate([read[1], *np.divmod(P.row.astype(np.int64), n), [n]])] = 0
    weights[:-1] *= np.bincount(column, minlength=n + 1) == 1

    t, y, one = source[triples].T
    (found,) = np.nonzero((weights[t] > 0) & (y >= 0) & (y < n) & (one == n))
    found = found[np.unique(y[found], return_index=True)[1]]
    cones = cones._replace(exponential=cones.exponential - len(found), entropies=weights[t[found]].tolist())
    others = np.delete(np.arange(n), np.append(y[found], t[found]))
    return cones, Kept(np.append(y[found], others), np.delete(np.arange(m), triples[found].ravel()), shape)


def _sole_constants(tensor: coo_array, groups: np.ndarray) -> np.ndarray:
    """Whether each term is a constant, and the only one of its group."""
    return (tensor.col == tensor.shape[1] - 1) & (np.bincount(groups)[groups] == 1)


def restricted(tensors: Tensors, kept: Kept) -> Tensors:
    m, n = kept.shape
    columns, with_constant = (kept.columns, n), (np.append(kept.columns, n), n + 1)
    return Tensors(
        _chosen(tensors.P, columns, columns),
        _chosen(tensors.q, with_constant, (np.arange(1), 1)),
        _chosen(tensors.A, (kept.rows, m), with_constant),
    )


def _chosen(tensor: coo_array, *sides: tuple[np.ndarray, int]) -> coo_array:
    """For some rows and some columns of its array, each with how many there were."""
    (rows, height), (columns, _) = sides

    def renumbered(old: np.ndarray, chosen: np.ndarray, count: int) -> np.ndarray:
        new = np.full(count, -1)
        new[chosen] = np.arange(len(chosen))
        return new[old]

    places = np.divmod(tensor.row.astype(np.int64), max(height, 1))[::-1]
    row, column = (renumbered(old, *side) for old, side in zip(places, sides, strict=True))
    stays = (row >= 0) & (column >= 0)
    place = (column * len(rows) + row)[stays]
    return coo_array(
        (tensor.data[stays], (place, tensor.col[stays])), (len(rows) * len(columns), tensor.shape[1])
    )
