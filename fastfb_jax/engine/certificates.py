"""Proofs of infeasibility and unboundedness, from the difference of two iterates.

Where there is no solution, that difference tends to a certificate (Banjac, Goulart, Stellato and Boyd, 2019).
With σ for the support function of a domain, and ∞ for a recession function:

    infeasible:  Kᵀy + v = 0  and  σ_g(y) + σ_f(v) + bᵀy < 0              (Farkas' lemma)
    unbounded:   (P + BᵀB)·d = 0  and  f^∞(d) + g^∞(Kd) + qᵀd < 0

A computed certificate leaves a residual in its equation. It counts if its margin still rules out every point
of reasonable size, by more than rounding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.engine.residuals import Residuals
from fastfb_jax.engine.scales import ResidualScales, harmonic_terms
from fastfb_jax.functions.atoms import Kind
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point, join
from fastfb_jax.problems.scaling import hessian_diagonal

# A certificate must rule out all points up to the inverse of this times the current size,
CERTIFICATE_ACCURACY = settings.ByPrecision(1e-7, 2e-5)
# by a margin of this many roundings.
CERTIFICATE_ROUNDINGS = 100
# Its residual, and a ray's curvature, are zero within this many roundings of their terms.
FLAT_ROUNDINGS = 4


class Evidence(NamedTuple):
    """What the difference of two iterates shows."""

    infeasible: jax.Array
    unbounded: jax.Array
    # The rows whose multipliers move repeat each other, or x moves along a direction that P leaves flat.
    explained_by_rounding: jax.Array
    nearly_repeated_rows: jax.Array
    directions: jax.Array  # d, and then y

    @classmethod
    def none(cls, form: Form) -> "Evidence":
        no = jnp.asarray(False)
        return cls(no, no, no, no, jnp.zeros(sum(form.K.shape), form.dtype))


def is_possible(form: Form) -> bool:
    return form.may_be_unbounded or not form.g.is_finite


def examine(
    form: Form, scales: ResidualScales, point: Point, residuals: Residuals, difference: Point
) -> Evidence:
    evidence = Evidence.none(form)
    ray, weights = form.split(evidence.directions)
    if not form.g.is_finite:
        weights, infeasible, repeated, nearly = _farkas(form, scales, point, residuals, difference.dual)
        evidence = evidence._replace(
            infeasible=infeasible, explained_by_rounding=repeated, nearly_repeated_rows=nearly
        )
    if form.may_be_unbounded:
        ray, unbounded, flat = _ray(form, scales, residuals, difference.x)
        flat &= residuals.primal <= scales.tol
        evidence = evidence._replace(
            unbounded=unbounded, explained_by_rounding=evidence.explained_by_rounding | flat
        )
    return evidence._replace(directions=join(ray, weights))


def _proves(margin: Any, residual: jax.Array, norm: jax.Array, size: jax.Array) -> jax.Array:
    """For the 1-norms of a certificate's residual and of itself, and the size of the points to rule out."""
    rounding = jnp.finfo(norm.dtype).eps * norm
    residual = jnp.maximum(residual - FLAT_ROUNDINGS * rounding, 0)
    return margin > size * (residual / CERTIFICATE_ACCURACY(norm.dtype) + CERTIFICATE_ROUNDINGS * rounding)


def _cancelling(form: Form, scales: ResidualScales, weights: jax.Array) -> jax.Array:
    """Without the rows that nothing cancels in some column. In a cone, a tiny one can carry a whole proof."""
    if not form.outlines()[1].of_kind(Kind.EXPONENTIAL):
        return weights
    assert scales.squares is not None
    combined = form.K.adjoint(weights)
    left = combined + form.f.domain_support(-combined)[0]
    alone = 4 * left**2 > scales.squares.K.adjoint(weights**2)
    return jnp.where(scales.squares.K.apply(alone.astype(form.dtype)) > 0, 0, weights)


def _farkas(
    form: Form, scales: ResidualScales, point: Point, residuals: Residuals, difference: jax.Array
) -> tuple[jax.Array, ...]:
    """y, whether it proves infeasibility, and whether its rows repeat, sides and all, or nearly do."""
    column, row = form.split(scales.units)
    weights, row_support = form.g.domain_support(_cancelling(form, scales, difference))
    combined = form.K.adjoint(weights)
    absorbed, column_support = form.f.domain_support(-combined)
    # No point lies on the edge of a barrier, so that is no row which another could repeat.
    in_f, in_g = np.split(form.barred, [point.size])
    held, _ = form.f.domain_support(jnp.where((point.mu != 0) & ~in_f, -combined, 0))
    repeating = form.K.adjoint(jnp.where(in_g, 0, weights)) if in_g.any() else combined
    # A variable with tiny coefficients can meet the rows by being huge, whatever its curvature says.
    assert scales.squares is not None
    lengths = scales.squares.K.adjoint(row**-2)
    reach = jnp.maximum(column, jnp.where(lengths > 0, jax.lax.rsqrt(lengths), 0))
    sides = weights * (point.u + form.b)
    shift, norm, residual, angle, conflict, size_of_sides = tally(
        sums=[
            form.b * weights,
            row * jnp.abs(weights),
            reach * jnp.abs(combined + absorbed),
            reach * jnp.abs(repeating + held),
            sides,
            jnp.abs(sides),
        ]
    )
    size = jnp.maximum(residuals.primal_size, scales.primal_floor)
    infeasible = _proves(-(row_support + column_support + shift), residual, norm, size)
    # However large x is, it excuses only the rounding of K, and no conflict between the sides.
    rounding = settings.SUMMED_SIDES * settings.DATA_ROUNDINGS * jnp.finfo(jnp.float32).eps
    agree = jnp.abs(conflict) <= rounding * (size_of_sides + norm * scales.typical_primal)
    violated = residuals.primal > scales.tol
    return (
        weights,
        infeasible & violated & ~(agree & (residuals.lenient <= scales.tol)),
        (angle < settings.REPEATED_ROWS * norm) & (agree | ~violated),
        angle < settings.NEARLY_REPEATED_ROWS * norm,
    )


def _ray(
    form: Form, scales: ResidualScales, residuals: Residuals, difference: jax.Array
) -> tuple[jax.Array, ...]:
    """d, whether it proves the dual infeasible, and whether the difference is flat up to rounding."""
    structure, (column, row) = form.structure, form.split(scales.units)
    ray, column_slope = form.f.recession(difference)
    image = form.K.apply(ray)
    allowed, row_slope = form.g.recession(image)
    diagonal, rounded = hessian_diagonal(structure), structure.P is not None and structure.widened
    slope, curvature, terms, square, norm, residual, count, inverses, *whole = tally(
        sums=[
            form.q * ray,
            ray * structure.curvature(ray),
            diagonal * ray**2,
            (ray / column) ** 2,
            jnp.abs(ray / column),
            jnp.abs(image - allowed) / row,
            *harmonic_terms(diagonal * column**2),
            *([difference * structure.curvature(difference), diagonal * difference**2] if rounded else []),
        ]
    )
    # Judged by the ray's own terms and a harmonic mean, so that a heavy weight elsewhere flattens nothing.
    terms = jnp.maximum(terms, square * count / nonzero(inverses))
    flat = (curvature <= FLAT_ROUNDINGS * jnp.finfo(form.dtype).eps * terms) & (square > 0)
    size = jnp.maximum(residuals.dual_size, scales.dual_floor)
    descends = _proves(-(column_slope + row_slope + slope), residual, norm, size)
    flat_to_rounding = whole[0] < structure.resolution * whole[1] if rounded else jnp.asarray(False)
    return ray, flat & descends & (residuals.dual > scales.tol), flat_to_rounding


def normalised(direction: jax.Array) -> jax.Array:
    return direction / nonzero(tree.largest(direction))
