"""Each solver behind one interface: convert and compile now, and return the call that is timed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import fastfb_jax as fb
from benchmarks.public.problems import MAX_ITER, Arrays, arrays


class Answer(NamedTuple):
    """`status` is "solved", "infeasible", "unbounded", or the solver's own word for giving up."""

    status: str
    x: np.ndarray
    iterations: int


Run = Callable[[], Answer]


def fastfb(problem: fb.QP, tol: float) -> Run:
    problem = jax.device_put(problem)
    compiled = jax.jit(lambda problem: fb.solve(problem, tol=tol, max_iter=MAX_ITER)).lower(problem).compile()

    def run() -> Answer:
        solution = jax.device_get(compiled(problem))
        return Answer(fb.Status(int(solution.status)).name.lower(), solution.x, int(solution.iterations))

    return run


def _with_bounds(data: Arrays) -> tuple[Any, np.ndarray, np.ndarray]:
    """The rows, followed by one for each bounded variable."""
    bounded = np.isfinite(data.lb) | np.isfinite(data.ub)
    rows = scipy.sparse.vstack([data.A, scipy.sparse.eye_array(len(data.q), format="csr")[bounded]], "csr")
    return (
        rows,
        np.concatenate([data.lower, data.lb[bounded]]),
        np.concatenate([data.upper, data.ub[bounded]]),
    )


def _one_sided(rows: Any, lower: np.ndarray, upper: np.ndarray) -> tuple[Any, np.ndarray, Any, np.ndarray]:
    """A, b, G and h of Ax = b and Gx ≤ h."""
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    G = scipy.sparse.vstack([rows[above], -rows[below]])
    return rows[equal], upper[equal], G, np.concatenate([upper[above], -lower[below]])


def _csc(matrix: Any) -> scipy.sparse.csc_matrix:
    return scipy.sparse.csc_matrix(matrix).sorted_indices()


def osqp(problem: fb.QP, tol: float) -> Run:
    import osqp

    data = arrays(problem)
    rows, lower, upper = _with_bounds(data)
    P, A = _csc(scipy.sparse.triu(data.P)), _csc(rows)
    claims = {"primal infeasible": "infeasible", "dual infeasible": "unbounded"}

    def run() -> Answer:
        solver = osqp.OSQP()
        settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": MAX_ITER, "polishing": True, "verbose": False}
        solver.setup(P, data.q, A, lower, upper, **settings)
        result = solver.solve(raise_error=False)
        return Answer(claims.get(result.info.status, result.info.status), result.x, result.info.iter)

    return run


def scs(problem: fb.QP, tol: float) -> Run:
    import scs

    data = arrays(problem)
    A, b, G, h = _one_sided(*_with_bounds(data))
    if not len(b) + len(h):
        # SCS needs a row, and 0 ≤ 1 changes nothing.
        G, h = scipy.sparse.csr_array((1, len(data.q))), np.ones(1)
    rows, side = _csc(scipy.sparse.vstack([A, G])), np.concatenate([b, h])
    given = {"P": _csc(scipy.sparse.triu(data.P)), "c": data.q, "A": rows, "b": side}
    claims = {scs.SOLVED: "solved", scs.INFEASIBLE: "infeasible", scs.UNBOUNDED: "unbounded"}

    def run() -> Answer:
        settings = {"eps_abs": tol, "eps_rel": tol, "max_iters": MAX_ITER, "verbose": False}
        result = scs.SCS(given, {"z": len(b), "l": len(h)}, **settings).solve()
        return Answer(
            claims.get(result["info"]["status_val"], "inaccurate"), result["x"], result["info"]["iter"]
        )

    return run


def mpax(problem: fb.QP, tol: float) -> Run:
    import mpax
    from mpax.utils import TerminationStatus

    data = arrays(problem)
    A, b, G, h = _one_sided(data.A, data.lower, data.upper)
    given = data.q, A, b, -G, -h, data.lb, data.ub
    # MPAX has one method for both classes, and a faster one for LPs alone.
    model, method = (
        (mpax.create_qp(data.P, *given), mpax.raPDHG)
        if data.P.nnz
        else (mpax.create_lp(*given), mpax.r2HPDHG)
    )
    solver = method(eps_abs=tol, eps_rel=tol, iteration_limit=MAX_ITER)
    compiled = jax.jit(solver.optimize).lower(model).compile()
    claims = {"optimal": "solved", "primal_infeasible": "infeasible", "dual_infeasible": "unbounded"}

    def run() -> Answer:
        result = jax.device_get(compiled(model))
        status = TerminationStatus(int(result.termination_status)).name.lower()
        return Answer(claims.get(status, status), result.primal_solution, int(result.iteration_count))

    return run


def piqp(problem: fb.QP, tol: float) -> Run:
    """It keeps its default tolerances, which are tighter than `tol` and cost it a few steps."""
    import piqp

    data = arrays(problem)
    equal = data.lower == data.upper
    P, A, G = _csc(data.P), _csc(data.A[equal]), _csc(data.A[~equal])
    claims = {"primal_infeasible": "infeasible", "dual_infeasible": "unbounded"}

    def run() -> Answer:
        solver = piqp.SparseSolver()
        solver.setup(
            P, data.q, A, data.upper[equal], G, data.lower[~equal], data.upper[~equal], data.lb, data.ub
        )
        status = solver.solve().name.lower().removeprefix("piqp_")
        return Answer(claims.get(status, status), np.array(solver.result.x), solver.result.info.iter)

    return run


SOLVERS = {"fastfb": fastfb, "osqp": osqp, "scs": scs, "mpax": mpax, "piqp": piqp}
LABELS = {"fastfb": "fastfb_jax", "osqp": "OSQP", "scs": "SCS", "mpax": "MPAX", "piqp": "PIQP"}
COMPILED = ("fastfb", "mpax")
