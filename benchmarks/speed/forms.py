"""An instance in the form that sparse solvers take."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.speed.problems import Arrays, equalities, hessian


class Conic(NamedTuple):
    """min ½zᵀPz + qᵀz, where the first `zeros` rows of Kz ≤ d are equalities. z starts with x."""

    P: sparse.csc_matrix  # The upper triangle.
    q: np.ndarray
    K: sparse.csc_matrix
    d: np.ndarray
    zeros: int
    size: int  # Of x.
    cones: tuple[int, ...] = ()  # If there are any, they take the place of all inequalities.

    @property
    def inequalities(self) -> int:
        return len(self.d) - self.zeros - sum(self.cones)


def conic(instance: Arrays, cone: int = 0) -> Conic:
    A, b = equalities(instance)
    n = A.shape[1]
    if "q" in instance:
        K, d = np.vstack([A, instance["G"]]), np.concatenate([b, instance["h"]])
        P, cones = sparse.csc_matrix(np.triu(hessian(instance))), (cone,) * (cone and len(d) // cone)
        return Conic(P, instance["q"], sparse.csc_matrix(K), d, len(b), n, cones)
    # z = (x, t, r) with |x| ≤ t and r = Bx − c, which stores each dense matrix once and never forms BᵀB.
    p, eye = len(instance["c"]), sparse.eye(n)
    blocks = [[A, None, None], [instance["B"], None, -sparse.eye(p)], [eye, -eye, None], [-eye, -eye, None]]
    P = sparse.block_diag([sparse.csc_matrix((2 * n, 2 * n)), sparse.eye(p)], format="csc")
    q = np.concatenate([np.zeros(n), np.full(n, instance["weight"]), np.zeros(p)])
    d = np.concatenate([b, instance["c"], np.zeros(2 * n)])
    return Conic(P, q, sparse.bmat(blocks, format="csc"), d, len(b) + p, n)
