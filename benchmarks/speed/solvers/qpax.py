"""qpax's interior-point methods: the default explicit one, and the implicit one made for float32."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import qpax

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch, equalities
from benchmarks.speed.solvers import Answer, AtTolerance
from benchmarks.speed.solvers.compiled import setup_layer


def layer(instance: dict[str, Any], tol: Any, backend: str = "e") -> Answer:
    P = instance["P"] if "P" in instance else jnp.diag(0 * instance["q"])
    arrays = P, instance["q"], *equalities(instance), instance["G"], instance["h"]
    # qpax differentiates at a point smoothed by kappa, so an accurate gradient needs a small one.
    return Answer(qpax.solve_qp_primal(*arrays, backend=backend, solver_tol=tol, target_kappa=tol))


def setup(case: Case, batch: Batch, variant: str = "") -> AtTolerance:
    backend = "i" if "implicit" in variant else "e"
    return setup_layer(case, batch, partial(layer, backend=backend), sequential="map" in variant)
