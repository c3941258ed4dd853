"""One numerical factorisation of a KKT matrix and one solve, after the ordering has been found."""

import jax
import numpy as np
import scipy.sparse

import fastfb_jax as fb
from benchmarks.structured import problems
from benchmarks.structured.single import Ready, compiled
from fastfb_jax.linalg.kkt.sparse import SparseLDL
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights
from fastfb_jax.problems.standardise import standardise


def _rows(kind: str) -> scipy.sparse.csr_array:
    if kind == "control":
        data = problems.control(200, problems.starts(1)[0])
        return scipy.sparse.vstack([data["A"], data["G"]], "csr")
    line, identity = (
        scipy.sparse.eye_array(127, 128) - scipy.sparse.eye_array(127, 128, k=1),
        scipy.sparse.eye_array(128),
    )
    return scipy.sparse.vstack(
        [scipy.sparse.kron(line, identity, "csr"), scipy.sparse.kron(identity, line, "csr")]
    )


def factor(solver: str, kind: str) -> Ready:
    K, rng = _rows(kind), np.random.default_rng(0)
    weights, rhs = (
        Weights(*(rng.uniform(0.1, 10, size) for size in K.shape[::-1])),
        rng.normal(size=sum(K.shape)),
    )
    on_x, on_rows = scipy.sparse.diags_array(weights.x), scipy.sparse.diags_array(-1 / weights.y)
    matrix = scipy.sparse.block_array([[on_x, K.T], [K, on_rows]], format="csc")

    def error(v: np.ndarray) -> float:
        return float(abs(matrix @ v - rhs).max() / abs(rhs).max())

    def ours(system: KKTSystem, weights: Weights, rhs: jax.Array) -> tuple[jax.Array, None]:
        ldl = SparseLDL.setup(system, weights)
        found = ldl.solve(system, weights, ldl.factor(system, weights), rhs[: K.shape[1]], rhs[K.shape[1] :])
        return jax.numpy.concatenate(found), None

    if solver != "QDLDL":
        system = standardise(fb.QP(None, weights.x, A=K, b=0.0), None)[0].structure.kkt_system()
        return compiled(ours, error, system, weights, rhs)
    import qdldl

    upper = scipy.sparse.csc_matrix(scipy.sparse.triu(matrix))
    native = qdldl.Solver(upper, upper=True)

    def call() -> tuple[np.ndarray, None]:
        native.update(upper, upper=True)
        return native.solve(rhs), None

    return Ready(call, error)
