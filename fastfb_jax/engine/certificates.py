"""Proofs of infeasibility and unboundedness, made from the direction in which the iterates drift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.engine.residuals import Gauge, Residuals
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form, Point


class Proof(NamedTuple):
    holds: jax.Array
    direction: jax.Array


def _tolerances(form: Form) -> tuple[float, float]:
    """A proof must rule out all points up to 1/first times the current size, by a margin above second."""
    return 1e-7 if form.dtype == jnp.float64 else 1e-4, 100 * float(jnp.finfo(form.dtype).eps)


def prove_infeasible(form: Form, gauge: Gauge, residuals: Residuals, drift: jax.Array) -> Proof:
    """Farkas' lemma: every feasible x would have ⟨leak, x⟩ ≤ −margin, so none is of reasonable size."""
    accuracy, rounding = _tolerances(form)
    weights, row_support = form.g.domain_support(drift)
    pull = form.K.adjoint(weights)
    absorbed, column_support = form.f.domain_support(-pull)
    shift, mass = tally(sums=[form.b * weights, jnp.abs(weights) / jnp.sqrt(gauge.scaling.rows)])
    margin = -(row_support + column_support + shift)
    leak = tree.total(jnp.sqrt(gauge.scaling.columns) * jnp.abs(pull + absorbed))
    size = jnp.maximum(residuals.primal_size, gauge.primal_floor)
    return Proof(margin > size * (leak / accuracy + rounding * mass), weights)


def prove_ray(form: Form, gauge: Gauge, residuals: Residuals, drift: jax.Array) -> Proof:
    """A direction of no curvature that stays feasible and descends, so that the dual is infeasible."""
    accuracy, rounding = _tolerances(form)
    ray, column_slope = form.f.recession(drift)
    image = form.K.apply(ray)
    allowed, row_slope = form.g.recession(image)
    scaled = ray / jnp.sqrt(gauge.scaling.columns)
    slope, bending, square, mass = tally(
        sums=[form.q * ray, ray * form.structure.curvature(ray), scaled**2, jnp.abs(scaled)]
    )
    descent = -(column_slope + row_slope + slope)
    leak = tree.total(jnp.sqrt(gauge.scaling.rows) * jnp.abs(image - allowed))
    size = jnp.maximum(residuals.dual_size, gauge.dual_floor)
    flat = (bending <= rounding / 25 * gauge.scaling.curvature * square) & (square > 0)
    return Proof(flat & (descent > size * (leak / accuracy + rounding * mass)), ray)


def proves_something(form: Form, gauge: Gauge, residuals: Residuals, drift: Point) -> jax.Array:
    infeasible = prove_infeasible(form, gauge, residuals, drift.dual).holds
    return infeasible | (form.structure.quadratic and prove_ray(form, gauge, residuals, drift.x).holds)


def normalised(direction: jax.Array) -> jax.Array:
    return direction / jnp.maximum(tree.largest(direction), jnp.finfo(direction.dtype).tiny)
