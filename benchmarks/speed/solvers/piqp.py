"""PIQP in a Python loop: its dense backend for QPs, and its sparse one for the paper's problem."""

from functools import partial
from typing import Any

import numpy as np
import piqp

from benchmarks.speed.cases import Case
from benchmarks.speed.forms import conic
from benchmarks.speed.problems import Arrays, Batch, hessian
from benchmarks.speed.solvers import Answer, AtTolerance, Ready


def _start(backend: type, data: dict[str, Any], tol: float) -> Any:
    solver = backend()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    solver.setup(**data)
    return solver


def _dense(instance: Arrays) -> Arrays:
    names = {"q": "c", "h": "h_u"}
    if "G" in instance:
        instance = instance | {"P": hessian(instance)}
    return {names.get(name, name): np.asfortranarray(array) for name, array in instance.items()}


def _solve(solver: Any) -> Any:
    solver.solve()
    return solver.result


def _own_matrices(batch: Batch) -> AtTolerance:
    instances = [_dense(instance) for instance in batch]

    def call(tol: float) -> Answer:
        return Answer([_solve(_start(piqp.DenseSolver, data, tol)).x.copy() for data in instances])

    return lambda tol: Ready(partial(call, tol))


def _shared_matrices(batch: Batch, prepared: bool) -> AtTolerance:
    start = partial(_start, piqp.DenseSolver, _dense(batch.first))
    updates = [_dense({name: instance[name] for name in batch.own}) for instance in batch]

    def call(solver: Any) -> Answer:
        xs = []
        for vectors in updates:
            solver.update(**vectors)
            xs.append(_solve(solver).x.copy())
        return Answer(xs)

    return lambda tol: Ready(partial(call, start(tol)) if prepared else lambda: call(start(tol)))


def _primal(instance: Arrays) -> AtTolerance:
    P, q, K, d, zeros, size, _ = conic(instance)
    data = {"P": P, "c": q, "A": K[:zeros], "b": d[:zeros], "G": K[zeros:], "h_u": d[zeros:]}
    return lambda tol: Ready(lambda: Answer(_solve(_start(piqp.SparseSolver, data, tol)).x[:size].copy()))


def _dual(instance: Arrays) -> AtTolerance:
    """min ½‖r‖² + cᵀr + bᵀλ, |Bᵀr + Aᵀλ| ≤ weight: a small dense QP whose multiplier is −x."""
    c, b, G = instance["c"], instance["b"], np.vstack([instance["B"], instance["A"]]).T
    bound = np.full(len(G), instance["weight"])
    P = np.diag(np.concatenate([np.ones_like(c), np.zeros_like(b)]))
    data = _dense({"P": P, "q": np.concatenate([c, b]), "G": G, "h_l": -bound, "h": bound})

    def call(tol: float) -> Answer:
        solver = _start(piqp.DenseSolver, data, tol)
        result = _solve(solver)
        return Answer(result.z_l - result.z_u)

    return lambda tol: Ready(partial(call, tol))


def setup(case: Case, batch: Batch, form: str = "primal") -> AtTolerance:
    if not batch.is_qp:
        return (_dual if form == "dual" else _primal)(batch.first)
    return _shared_matrices(batch, case.work == "loop") if batch.shared else _own_matrices(batch)
