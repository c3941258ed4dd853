"""Minimise ½xᵀPx + qᵀx subject to Cx ≤ d, whose first rows are equalities, to extended precision.

Clarabel gives a start, and a primal active-set method (Nocedal and Wright, algorithm 16.3) finishes. A point
is returned only if it meets the KKT conditions entry by entry. The data must be in their natural units.
"""

from typing import NamedTuple

import clarabel
import numpy as np
import scipy.linalg
import scipy.sparse

WIDE = np.longdouble
TOLERANCE = max(1e-13, 1e3 * float(np.finfo(WIDE).eps))
SINGULAR = 1e13
# Along a flat direction, this proximal term makes a step that is long enough to meet a constraint.
PROXIMAL = 1e-8


class Program(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    C: np.ndarray
    d: np.ndarray
    equalities: int


class Point(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # a multiplier for every row
    working: list[int]  # linearly independent rows, met with equality


class System:
    """A symmetric system, equilibrated by Ruiz's method and solved with iterative refinement."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, self.scale = matrix.astype(WIDE), np.ones(len(matrix))
        scaled = matrix.astype(float)
        for _ in range(8):
            largest = np.abs(scaled).max(axis=1)
            factor = np.where(largest > 0, largest, 1) ** -0.5
            scaled, self.scale = factor[:, None] * scaled * factor, self.scale * factor
        self.lu, self.pivots, zero_pivot = scipy.linalg.lapack.dgetrf(scaled)
        norm = np.abs(scaled).sum(axis=0).max()
        self.singular = bool(zero_pivot) or scipy.linalg.lapack.dgecon(self.lu, norm)[0] < 1 / SINGULAR

    def _roughly(self, right: np.ndarray) -> np.ndarray:
        return self.scale * scipy.linalg.lu_solve((self.lu, self.pivots), self.scale * right.astype(float))

    def solve(self, right: np.ndarray) -> np.ndarray:
        z = np.zeros(len(right), WIDE)
        for _ in range(6):
            z += self._roughly(right - self.matrix @ z)
        return z


def kkt_system(P: np.ndarray, rows: np.ndarray) -> System:
    return System(np.block([[P, rows.T], [rows, np.zeros((len(rows), len(rows)))]]))


def independent(C: np.ndarray, candidates: list[int]) -> list[int]:
    """The candidate rows that are not in the span of earlier ones."""
    basis, kept = np.zeros((0, C.shape[1])), []
    for index in candidates:
        rest = row = C[index].astype(float)
        for _ in range(2):
            rest = rest - (basis @ rest) @ basis
        if np.linalg.norm(rest) > 1e-10 * np.linalg.norm(row):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            kept.append(index)
    return kept


def _stationary(program: Program, x: np.ndarray, y: np.ndarray) -> bool:
    P, q, C, _, _ = program
    return bool(np.all(abs(P @ x + q + y @ C) <= TOLERANCE * (1 + abs(P) @ abs(x) + abs(y) @ abs(C))))


def _rounding(program: Program, x: np.ndarray) -> np.ndarray:
    return TOLERANCE * (1 + abs(program.C) @ abs(x))


def is_optimal(program: Program, x: np.ndarray, y: np.ndarray) -> bool:
    slack, rounding = program.d - program.C @ x, _rounding(program, x)
    equality = np.arange(len(y)) < program.equalities
    return bool(
        _stationary(program, x, y)
        and np.all(slack >= -rounding)
        and np.all((slack <= rounding)[equality | (y != 0)])
        and np.all(y[~equality] >= -TOLERANCE)
    )


def _clarabel(program: Program, weight: float) -> tuple[np.ndarray, list[int]]:
    """A point for the objective times `weight`, and the inequalities that look active, surest first."""
    P, q, C, d = (array.astype(float) for array in program[:4])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # Heavy weights would otherwise pass for a certificate of infeasibility.
    settings.tol_infeas_abs = settings.tol_infeas_rel = 1e-16
    cones = [clarabel.ZeroConeT(program.equalities), clarabel.NonnegativeConeT(len(d) - program.equalities)]
    P, C = scipy.sparse.csc_matrix(weight * np.triu(P)), scipy.sparse.csc_matrix(C)
    found = clarabel.DefaultSolver(P, weight * q, C, d, cones, settings).solve()
    ratio = np.array(found.s) / np.maximum(found.z, 1e-100)
    active = [int(i) for i in np.argsort(ratio) if i >= program.equalities and ratio[i] < weight]
    return np.array(found.x, WIDE), active


def _descend(program: Program, x: np.ndarray, active: list[int]) -> Point | None:
    P, q, C, d, equalities = program
    n, working = len(x), independent(C, [*range(equalities), *active])
    for _ in range(10 * (n + len(d))):
        system, pull = kkt_system(P, C[working]), 0.0
        if system.singular:
            system, pull = kkt_system(P + PROXIMAL * np.eye(n), C[working]), PROXIMAL
        if system.singular:
            return None
        z = system.solve(np.concatenate([pull * x - q, d[working]]))
        target, y = z[:n], np.zeros(len(d), WIDE)
        y[working] = z[n:]
        excess = C @ target - d
        excess[working] = 0
        if len(broken := np.flatnonzero(excess > _rounding(program, target))):
            room = np.maximum(d - C @ x, 0)[broken]
            steps = room / (room + excess[broken])
            x = x + steps.min() * (target - x)
            # The blocking row comes first, so that it displaces a wrong guess on which it depends.
            others = [i for i in working if i >= equalities]
            working = independent(C, [*range(equalities), int(broken[steps.argmin()]), *others])
            continue
        x = target
        if negative := [i for i in working if i >= equalities and y[i] < -TOLERANCE]:
            working.remove(min(negative))  # Bland's rule, against cycling
        elif is_optimal(program, x, y):
            return Point(x, y, working)
        elif not pull:
            return None
    return None


def minimise(program: Program) -> Point | None:
    """A verified minimiser, or None."""
    if np.linalg.eigvalsh(program.P.astype(float))[0] < -1e-14 * abs(program.P).max():
        return None
    # Without the objective, Clarabel gives a feasible start however heavy the weights are.
    for weight in (1.0, 0.0):
        x, active = _clarabel(program, weight)
        if np.isfinite(x).all() and (point := _descend(program, x, active)):
            return point
    return None
