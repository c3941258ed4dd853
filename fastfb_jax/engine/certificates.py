"""Proofs of infeasibility and unboundedness, made from the direction in which the iterates drift."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.engine.residuals import Gauge, Residuals, harmonic_terms
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form, Point
from fastfb_jax.problems.scaling import hessian_diagonal


class Proof(NamedTuple):
    holds: jax.Array
    direction: jax.Array


def _tolerances(form: Form) -> tuple[float, float]:
    """A proof must rule out all points up to 1/first times the current size, by a margin above second."""
    return 1e-7 if form.dtype == jnp.float64 else 2e-5, 100 * float(jnp.finfo(form.dtype).eps)


class _Combination(NamedTuple):
    """Rows added up with weights: every feasible x would have ⟨rest, x⟩ ≤ −margin."""

    weights: jax.Array
    margin: jax.Array
    leak: jax.Array  # the 1-norm of the rest, with each column of the scaled K at unit length or more
    mass: jax.Array  # that of the weights


def _combine(form: Form, gauge: Gauge, drift: jax.Array, held: Any = True) -> _Combination:
    """The domain of f takes up what it can of the sum, in the entries that are `held`."""
    weights, row_support = form.g.domain_support(drift)
    pull = form.K.adjoint(weights)
    absorbed, column_support = form.f.domain_support(jnp.where(held, -pull, 0))
    shift, mass = tally(sums=[form.b * weights, jnp.abs(weights) / jnp.sqrt(gauge.scaling.rows)])
    # A variable with tiny coefficients can meet the rows by being huge, whatever its curvature says.
    lengths = gauge.squares.K.adjoint(gauge.scaling.rows)
    reach = jnp.maximum(gauge.scaling.columns, jnp.where(lengths > 0, 1 / lengths, 0))
    leak = tree.total(jnp.sqrt(reach) * jnp.abs(pull + absorbed))
    return _Combination(weights, -(row_support + column_support + shift), leak, mass)


def prove_infeasible(form: Form, gauge: Gauge, residuals: Residuals, drift: jax.Array) -> Proof:
    """Farkas' lemma: no feasible x is of reasonable size. A conflict within rounding proves nothing."""
    accuracy, rounding = _tolerances(form)
    weights, margin, leak, mass = _combine(form, gauge, drift)
    size = jnp.maximum(residuals.primal_size, gauge.primal_floor)
    return Proof(
        (margin > size * (leak / accuracy + rounding * mass)) & (residuals.primal > gauge.tol), weights
    )


def independence(form: Form, gauge: Gauge, point: Point, drift: jax.Array) -> jax.Array:
    """About the angle between the rows whose multipliers drift. It is tiny if they repeat each other."""
    combination = _combine(form, gauge, drift, point.mu != 0)
    return jnp.where(combination.mass > 0, combination.leak / combination.mass, jnp.inf)


def is_flat_to_rounding(form: Form, drift: jax.Array) -> jax.Array:
    """Whether the curvature along a direction is no more than rounding the data could have caused."""
    structure = form.structure
    bending, own = tally(sums=[drift * structure.curvature(drift), drift**2 * hessian_diagonal(structure)])
    return bending < structure.resolution * own


def prove_ray(form: Form, gauge: Gauge, residuals: Residuals, drift: jax.Array) -> Proof:
    """A direction of no curvature that stays feasible and descends, so that the dual is infeasible."""
    accuracy, rounding = _tolerances(form)
    ray, column_slope = form.f.recession(drift)
    image = form.K.apply(ray)
    allowed, row_slope = form.g.recession(image)
    scaled = ray / jnp.sqrt(gauge.scaling.columns)
    diagonal = gauge.scaling.columns * hessian_diagonal(form.structure)
    slope, bending, own, square, mass, count, inverse = tally(
        sums=[
            form.q * ray,
            ray * form.structure.curvature(ray),
            diagonal * scaled**2,
            scaled**2,
            jnp.abs(scaled),
            *harmonic_terms(diagonal),
        ]
    )
    descent = -(column_slope + row_slope + slope)
    leak = tree.total(jnp.sqrt(gauge.scaling.rows) * jnp.abs(image - allowed))
    size = jnp.maximum(residuals.dual_size, gauge.dual_floor)
    # Judged by the ray's own terms and a harmonic mean, so that a heavy weight elsewhere flattens nothing.
    usual = jnp.where(count > 0, count / inverse, 0)
    flat = (bending <= rounding / 25 * jnp.maximum(own, usual * square)) & (square > 0)
    return Proof(
        flat & (descent > size * (leak / accuracy + rounding * mass)) & (residuals.dual > gauge.tol), ray
    )


def proves_something(form: Form, gauge: Gauge, residuals: Residuals, drift: Point) -> jax.Array:
    infeasible = prove_infeasible(form, gauge, residuals, drift.dual).holds
    return infeasible | (form.structure.quadratic and prove_ray(form, gauge, residuals, drift.x).holds)


def normalised(direction: jax.Array) -> jax.Array:
    return direction / jnp.maximum(tree.largest(direction), jnp.finfo(direction.dtype).tiny)
