"""The problems as cone programs, and Clarabel's and PIQP's answers to them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import fastfb_jax as fb
from fastfb_jax.interop.cvxpy.translation import Cones, row_maps, translate


class ConeProgram(NamedTuple):
    """Minimise ½xᵀPx + qᵀx with b − Ax in a product of cones, in the order of `Cones`."""

    P: Any
    q: np.ndarray
    A: Any
    b: np.ndarray
    equalities: int
    inequalities: int
    second_order: list[int]
    semidefinite: list[tuple[int, ...]]

    def problem(self) -> fb.QP | fb.Composite:
        cones = Cones(self.equalities, self.inequalities, self.second_order, self.semidefinite, 0, [])
        rows = [(rows @ self.A, rows @ self.b) for rows in row_maps(cones)]
        return translate(cones, fb.Quadratic(self.P, self.q), rows)


def from_qp(data: dict[str, Any]) -> ConeProgram:
    """With the bounds as rows."""
    identity, low, high = (
        scipy.sparse.eye_array(len(data["q"]), format="csr"),
        data["lb"] > -np.inf,
        data["ub"] < np.inf,
    )
    A = scipy.sparse.vstack([data["A"], data["G"], -identity[low], identity[high]], "csr")
    b = np.concatenate([data["b"], data["h"], -data["lb"][low], data["ub"][high]])
    return ConeProgram(data["P"], data["q"], A, b, len(data["b"]), len(b) - len(data["b"]), [], [])


def _fit(signal: np.ndarray, bounds: int, weight: float) -> tuple[Any, np.ndarray]:
    """P and q of ½‖x − signal‖² + weight·Σt."""
    P = scipy.sparse.diags_array(np.pad(np.ones(signal.size), (0, bounds)))
    return P, np.append(-signal, np.full(bounds, weight))


def from_trend_filter(signal: np.ndarray, weight: float) -> ConeProgram:
    count = len(signal) - 2
    D = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(count, len(signal)))
    A = scipy.sparse.block_array([[sign * D, -scipy.sparse.eye_array(count)] for sign in (1, -1)])
    return ConeProgram(*_fit(signal, count, weight), A, np.zeros(2 * count), 0, 2 * count, [], [])


def from_smoothest_fit(signal: np.ndarray) -> ConeProgram:
    """The least ½‖Dx‖² within a Euclidean distance of the signal."""
    size = len(signal)
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    A, b = scipy.sparse.eye_array(size + 1, size, k=-1, format="csr"), np.append(0.45 * size**0.5, signal)
    return ConeProgram(D.T @ D, np.zeros(size), A, b, 0, 0, [size + 1], [])


def from_denoising(noisy: np.ndarray, weight: float) -> ConeProgram:
    side, size = len(noisy), noisy.size
    steps, identity = np.append(np.ones(side - 1), 0), scipy.sparse.eye_array(side)
    D = scipy.sparse.diags_array([-steps, steps[:-1]], offsets=[0, 1])
    across = scipy.sparse.kron(D, identity, "csr"), scipy.sparse.kron(identity, D, "csr")
    A = -scipy.sparse.block_array(
        [[None, scipy.sparse.eye_array(size)], *([m, None] for m in across)], format="csr"
    )
    A = A[np.arange(3 * size).reshape(3, size).T.ravel()]
    return ConeProgram(*_fit(noisy, size, weight), A, np.zeros(3 * size), 0, 0, [3] * size, [])


def by_clarabel(program: ConeProgram, tol: float) -> Any:
    """A call that returns x and the number of steps. Clarabel takes a matrix by its scaled triangle."""
    import clarabel

    cones = [clarabel.ZeroConeT(program.equalities), clarabel.NonnegativeConeT(program.inequalities)]
    cones += map(clarabel.SecondOrderConeT, program.second_order)
    start = program.equalities + program.inequalities + sum(program.second_order)
    rows, scales = [np.arange(start)], [np.ones(start)]
    for order, _ in program.semidefinite:
        i, j = np.tril_indices(order)
        cones.append(clarabel.PSDTriangleConeT(order))
        rows.append(start + i * order + j)
        scales.append(np.where(i == j, 1, np.sqrt(2)))
        start += order**2
    rows, scales, size = np.concatenate(rows), np.concatenate(scales), len(program.q)
    A = scipy.sparse.csc_matrix(scipy.sparse.diags_array(scales) @ scipy.sparse.csr_array(program.A)[rows])
    P, b = (
        scipy.sparse.csc_matrix((size, size) if program.P is None else scipy.sparse.triu(program.P)),
        scales * program.b[rows],
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol

    def call() -> tuple[np.ndarray, int]:
        solution = clarabel.DefaultSolver(P, program.q, A, b, cones, settings).solve()
        return np.array(solution.x), solution.iterations

    return call


def by_piqp(data: dict[str, Any], tol: float) -> Any:
    """A call that returns x and the number of steps."""
    import piqp

    P, A, G = (scipy.sparse.csc_matrix(data[name]) for name in "PAG")

    def call() -> tuple[np.ndarray, int]:
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol / 10
        solver.setup(P, data["q"], A, data["b"], G, None, data["h"], data["lb"], data["ub"])
        solver.solve()
        return np.array(solver.result.x), solver.result.info.iter

    return call


def violation(program: ConeProgram, x: np.ndarray) -> float:
    """Of the constraints, relative to the largest entry of the slack or of x."""
    slack = program.b - program.A @ x
    orders = [order**2 for order, _ in program.semidefinite]
    sizes = [program.equalities, program.inequalities, *program.second_order, *orders]
    zeros, positive, *cones, _ = np.split(slack, np.cumsum(sizes))
    norms, matrices = cones[: len(program.second_order)], cones[len(program.second_order) :]
    lowest = [v[0] - np.linalg.norm(v[1:]) for v in norms]
    lowest += [
        np.linalg.eigvalsh(m.reshape(s))[0] for m, s in zip(matrices, program.semidefinite, strict=True)
    ]
    return float(-np.min([*-abs(zeros), *positive, *lowest, 0]) / (1 + abs(np.append(slack, x)).max()))
