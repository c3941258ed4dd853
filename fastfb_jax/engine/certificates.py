"""Proofs of infeasibility and unboundedness, made from the direction in which the iterates drift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.engine.residuals import Gauge, Residuals
from fastfb_jax.linalg import tree
from fastfb_jax.problems.form import Form


class Proof(NamedTuple):
    holds: jax.Array
    direction: jax.Array


def _tolerances(form: Form) -> tuple[float, float]:
    """A proof must rule out all points up to 1/first times the current size, by a margin above second."""
    return 1e-7 if form.dtype == jnp.float64 else 1e-4, 100 * float(jnp.finfo(form.dtype).eps)


def _normalised(direction: jax.Array) -> jax.Array:
    return direction / jnp.maximum(tree.largest(direction), jnp.finfo(direction.dtype).tiny)


def prove_infeasible(form: Form, gauge: Gauge, residuals: Residuals, drift: jax.Array) -> Proof:
    """Farkas' lemma: every feasible x would have ⟨leak, x⟩ ≤ −margin, so none is of reasonable size."""
    accuracy, rounding = _tolerances(form)
    weights, row_support = form.g.domain_support(_normalised(drift))
    pull = form.K.adjoint(weights)
    absorbed, column_support = form.f.domain_support(-pull)
    margin = -(row_support + column_support + tree.inner(form.b, weights))
    leak = jnp.sum(jnp.sqrt(gauge.scaling.columns) * jnp.abs(pull + absorbed))
    mass = jnp.sum(jnp.abs(weights) / jnp.sqrt(gauge.scaling.rows))
    size = jnp.maximum(residuals.sizes[0], gauge.primal_floor)
    return Proof(margin > size * (leak / accuracy + rounding * mass), weights)


def prove_ray(form: Form, gauge: Gauge, residuals: Residuals, drift: jax.Array) -> Proof:
    """A direction of no curvature that stays feasible and descends, so that the dual is infeasible."""
    accuracy, rounding = _tolerances(form)
    ray, column_slope = form.f.recession(_normalised(drift))
    image = form.K.apply(ray)
    allowed, row_slope = form.g.recession(image)
    descent = -(column_slope + row_slope + tree.inner(form.q, ray))
    leak = jnp.sum(jnp.sqrt(gauge.scaling.rows) * jnp.abs(image - allowed))
    scaled = ray / jnp.sqrt(gauge.scaling.columns)
    size = jnp.maximum(residuals.sizes[1], gauge.dual_floor)
    bending = tree.inner(ray, form.structure.curvature(ray))
    flat = bending <= rounding / 25 * gauge.scaling.curvature * jnp.sum(scaled**2)
    return Proof(flat & (descent > size * (leak / accuracy + rounding * jnp.sum(jnp.abs(scaled)))), ray)
