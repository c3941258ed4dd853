"""Where a solve starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import Scalar
from fastfb_jax.engine.residuals import Residuals, measure
from fastfb_jax.engine.state import Checked, Progress, SolverData
from fastfb_jax.linalg import operators
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.problems.point import join
from fastfb_jax.splittings.base import Steps


class Start(NamedTuple):
    x: jax.Array
    # Without a warm start there are no more fields, and one that failed is ignored.
    warm: jax.Array | None = None
    dual: jax.Array | None = None
    primal_weight: jax.Array | None = None
    gradient: jax.Array | None = None  # ∇h(x), if that is known


def begin(data: SolverData, start: Start, status: jax.Array, lipschitz: jax.Array) -> Progress:
    """At the certified point nearest to the start. Only a warm one is worth measuring."""
    form, weight = operators.seldom_used(data.form), data.scales.primal_weight
    multipliers: Scalar = 0.0
    if start.warm is not None:
        assert start.dual is not None
        weight = jnp.where(start.warm, first_positive(start.primal_weight, weight), weight)
        gradient = form.gradient(start.x) if start.gradient is None else start.gradient
        mu = -gradient - form.K.adjoint(start.dual)
        multipliers = jnp.where(start.warm, join(mu, start.dual), 0)
    steps = data.setup.scaling.steps / jnp.maximum(weight, data.scales.curvature)
    point = form.certified(form.image(start.x) + steps * multipliers, steps)
    residuals = Residuals.unknown(form.dtype)
    if start.warm is not None:
        residuals = loops.select(start.warm, fuse(measure(data.form, data.scales, point)), residuals)
    return Progress(
        status=status,
        iterations=jnp.int32(0),
        current=Checked(point, residuals),
        steps=Steps(primal_weight=weight, lipschitz=lipschitz),
        certificate=jnp.zeros(sum(form.K.shape), form.dtype),
        seeking_feasibility=jnp.asarray(False),
    )
