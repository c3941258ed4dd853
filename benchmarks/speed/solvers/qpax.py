"""qpax's default interior-point method."""

from typing import Any

import qpax

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch, equalities
from benchmarks.speed.solvers import Answer, AtTolerance
from benchmarks.speed.solvers.compiled import setup_layer


def _layer(instance: dict[str, Any], tol: Any) -> Answer:
    arrays = instance["P"], instance["q"], *equalities(instance), instance["G"], instance["h"]
    # qpax differentiates at a point smoothed by kappa, so an accurate gradient needs a small one.
    return Answer(qpax.solve_qp_primal(*arrays, solver_tol=tol, target_kappa=tol))


def setup(case: Case, batch: Batch, batching: str = "vmap") -> AtTolerance:
    return setup_layer(case, batch, _layer, sequential=batching == "map")
