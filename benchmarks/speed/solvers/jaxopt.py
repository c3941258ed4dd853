"""JAXopt's OSQP for QPs, and its FISTA for lassos."""

from typing import Any

import jax.numpy as jnp
import jaxopt

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch
from benchmarks.speed.solvers import Answer, AtTolerance
from benchmarks.speed.solvers.compiled import setup_layer

MAX_STEPS = 20_000


def _osqp(instance: dict[str, Any], tol: Any) -> Answer:
    result = jaxopt.OSQP(tol=tol, maxiter=MAX_STEPS).run(
        params_obj=(instance["P"], instance["q"]),
        params_eq=(instance["A"], instance["b"]),
        params_ineq=(instance["G"], instance["h"]),
    )
    return Answer(result.params.primal, steps=result.state.iter_num)


def _fista(instance: dict[str, Any], tol: Any) -> Answer:
    B = instance["B"]

    def fit(x: Any, c: Any) -> Any:
        return jnp.sum((B @ x - c) ** 2) / 2

    solver = jaxopt.ProximalGradient(fit, jaxopt.prox.prox_lasso, tol=tol, maxiter=MAX_STEPS)
    result = solver.run(jnp.zeros(B.shape[1], B.dtype), instance["weight"], instance["c"])
    return Answer(result.params, steps=result.state.iter_num)


def setup(case: Case, batch: Batch) -> AtTolerance:
    return setup_layer(case, batch, _osqp if batch.is_qp else _fista)
