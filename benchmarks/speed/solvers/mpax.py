"""MPAX's raPDHG on dense matrices. It has no implicit derivative, so it only solves."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import mpax

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch, equalities
from benchmarks.speed.solvers import Answer, AtTolerance
from benchmarks.speed.solvers.compiled import setup_layer


def _layer(instance: dict[str, Any], tol: Any) -> Answer:
    free = jnp.full_like(instance["q"], jnp.inf)
    # MPAX writes inequalities as Gx ≥ h.
    constraints = *equalities(instance), -instance["G"], -instance["h"], -free, free
    problem = mpax.create_qp(instance["P"], instance["q"], *constraints, use_sparse_matrix=False)
    # `create_qp` derives this static flag from the values of P, which fails under `jit`.
    problem = dataclasses.replace(problem, is_lp=False)
    result = mpax.raPDHG(eps_abs=tol, eps_rel=tol, iteration_limit=100_000).optimize(problem)
    return Answer(result.primal_solution, steps=result.iteration_count)


def setup(case: Case, batch: Batch) -> AtTolerance:
    return setup_layer(case, batch, _layer)
