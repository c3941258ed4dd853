"""The stopping rule.

A point has exact subgradients μ ∈ ∂f(x) and λ ∈ ∂g(u), so it is optimal when its two residuals vanish:

    r = Kx − b − u,    s = ∇h(x) + μ + Kᵀλ.

Each entry is judged against its own terms, as in the backward error of Oettli and Prager (1964):

    primal = maxᵢ |rᵢ| / (max(|uᵢ + bᵢ|, |bᵢ|) + θ·Rᵢ + φᵢ),    Rᵢ² = Σⱼ (Kᵢⱼxⱼ)²
    dual   = maxⱼ |sⱼ| / (max(|∇ⱼh|, |μⱼ|)     + θ·Cⱼ + ψⱼ),    Cⱼ² = Σᵢ (Kᵢⱼλᵢ)² + the squared terms of ∇ⱼh
    gap    = (|λᵀr| + |xᵀs|) / (|objective less its constant| + ω)

R and C are the terms that cancel. φ, ψ and ω are floors, because all terms can vanish at the solution.
`allowances` has their limits. No figure changes when the objective is scaled or shifted, and none knows which
algorithm found the point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import instances
from fastfb_jax.engine import allowances
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.sides import Squares, sides
from fastfb_jax.functions.base import Function, is_users
from fastfb_jax.linalg.guards import first_positive, nonzero
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.pieces import is_piecewise
from fastfb_jax.problems.point import Point
from fastfb_jax.problems.terms import Staged

# Where rounding is forgiven, the gap may be this many times `tol`. A point far along a ray has more.
LENIENT_GAP = 1000


class Tangent(NamedTuple):
    """‖r‖² and ‖s‖², equilibrated."""

    primal: jax.Array
    dual: jax.Array

    def squared(self, primal_weight: jax.Array) -> jax.Array:
        """The square of the tangent residual, in the metric of a primal weight."""
        return primal_weight * self.primal + self.dual / primal_weight

    def is_below(self, other: "Tangent", primal_weight: jax.Array, factor: float = 1) -> jax.Array:
        """Whether it is less than `factor` times the other in that metric."""
        mine, others = (primal_weight**2 * t.primal + t.dual for t in (self, other))
        return mine < factor**2 * others


class Residuals(NamedTuple):
    """The figures of one point."""

    total: jax.Array  # what is compared with `tol`
    primal: jax.Array  # which forgives the rounding of the rows' sides
    dual: jax.Array  # and that of P
    # The total where the matrices' rounding is shown to be at fault. Multipliers drift, so it has no gap.
    lenient: jax.Array
    tangent: Tangent
    primal_size: jax.Array  # of (x, u) and of the terms of s, equilibrated
    dual_size: jax.Array

    @classmethod
    def unknown(cls, dtype: Any) -> "Residuals":
        inf, one = jnp.asarray(np.inf, dtype), jnp.ones((), dtype)
        return cls(inf, inf, inf, inf, Tangent(inf, inf), primal_size=one, dual_size=one)

    def size_ratio(self, scales: ResidualScales) -> jax.Array:
        """Dual size over primal size, and at least the curvature."""
        ratio = self.dual_size / jnp.maximum(self.primal_size, scales.primal_floor)
        return first_positive(jnp.maximum(ratio, scales.curvature), scales.primal_weight)


class Judged(NamedTuple):
    """The three figures of the stopping rule, before their maximum is taken."""

    rows: jax.Array
    columns: jax.Array
    gap: jax.Array
    imbalance: jax.Array  # the worst column over the worst row
    residuals: Residuals


def measure(form: Form, scales: ResidualScales, point: Point) -> Residuals:
    return judge(form, scales, point).residuals


def judge(form: Form, scales: ResidualScales, point: Point, eps: float | None = None) -> Judged:
    """`eps` is the point's rounding, if that is coarser than the arithmetic's."""
    x, gradient, eps = point.x, form.gradient(point.x), eps or float(jnp.finfo(form.dtype).eps)
    rows, columns = fuse(sides(form, scales.squares or Squares.of(form), point, gradient))
    (column, row), rounding = form.split(scales.units), settings.ROUNDINGS * eps / scales.tol
    general, unresolved = columns.gradient_terms, settings.DATA_ROUNDINGS * eps * rows.cancelling
    # Without h, all forces may lie in the multipliers of a penalty.
    priced = form.g.unconstrained.any() and not form.has_curvature
    primal_square, dual_square, on_rows, on_columns, smooth, *peaks = tally(
        sums=[
            (rows.residual / row) ** 2,
            (columns.residual * column) ** 2,
            point.dual * (rows.residual - jnp.clip(rows.residual, -unresolved, unresolved)),
            x * columns.residual,
            # A general h may hide a constant, so the terms of its gradient stand in for its value.
            x * (gradient + form.q) / 2 if general is None else jnp.abs(x) * (jnp.abs(gradient) + general),
        ],
        peaks=[
            x / column,
            rows.net / row,
            column * gradient,
            column * columns.net,
            rows.net + rows.cancelling,
            columns.net + columns.cancelling,
            jnp.where(form.g.unconstrained, row * point.dual, 0) if priced else column * columns.net,
            *([] if general is None else [column * general]),
        ],
    )
    # Where nothing holds x, the terms of ∇h cancel, and only they show how large multipliers would be.
    least = scales.gradient_norm if general is None else peaks.pop()
    x_size, side_size, gradient_size, force, *largest, prices = peaks
    primal_size, dual_size = jnp.maximum(x_size, side_size), jnp.maximum(force, least)
    # In an inclusion without rows, only the forward map can balance μ.
    if form.has_objective or form.b.size:
        # The multipliers of constraints do not count: without an interior they are unbounded.
        penalty = _penalty(form, point)
        force = jnp.clip(jnp.abs(penalty) / nonzero(primal_size), gradient_size, jnp.maximum(force, prices))
    slope = jnp.maximum(force, least)
    stiffness = jnp.maximum(scales.primal_weight, slope / nonzero(x_size))
    omega = jnp.minimum(scales.typical_primal, 1) * jnp.minimum(
        scales.typical_dual, jnp.maximum(force, stiffness)
    )
    force, slope, stiffness, omega, primal_size, dual_size = fuse(
        (force, slope, stiffness, omega, primal_size, dual_size)
    )
    sizes = allowances.Sizes(x_size, side_size, force, slope, stiffness, *largest)
    by_row, by_column = (
        [jnp.abs(side.residual) / (side.net + more) for more in allowed(form, scales, side, sizes, rounding)]
        for side, allowed in ((rows, allowances.for_rows), (columns, allowances.for_columns))
    )
    terms, slopes, worst_row, primal, tilted, worst_column, dual = tally(
        sums=[jnp.abs(x) * jnp.minimum(columns.cancelling, sizes.slope / column), jnp.abs(x * gradient)],
        peaks=[*by_row, *by_column],
    )
    gap = jnp.zeros_like(dual_size)
    if form.has_objective:
        if form.is_plain_quadratic:
            value = jnp.abs(smooth + penalty) + settings.CANCELLING_SHARE * slopes
        elif general is None:
            value = jnp.abs(form.replace(offset=0.0).smooth_value(x) + penalty)
        else:
            value = smooth + jnp.abs(penalty)
        # Where the objective is curved, it can be tiny beside all data without being zero.
        polyhedral = form.structure.quadratic and is_piecewise(form)
        value += omega * (1 if polyhedral else scales.tol ** (3 if form.graded else 1))
        # The largest x and the largest force bound the rounding, unless the objective can lie far below.
        size = 0 if form.graded else primal_size
        # A product's rounding can have one sign in all entries, as that of an FFT has in the mean.
        noise = eps * (settings.DATA_ROUNDINGS * terms + settings.ROUNDINGS * size * sizes.slope)
        # For a quadratic h the duality gap is the difference of these two products.
        on_columns = jnp.maximum(jnp.abs(on_columns) - noise, 0)
        gap = (jnp.abs(on_rows) + on_columns) / (value + rounding * (terms if form.graded else size * force))
        # Far along a ray, the terms are large enough to excuse anything but the gap.
        dual = jnp.maximum(dual, on_columns / (LENIENT_GAP * value))
    total = jnp.maximum(jnp.maximum(worst_row, worst_column), gap)
    # A maximum may drop a NaN on some backends; a sum never does.
    finite = primal_square + dual_square + total < jnp.inf
    total, primal, lenient = (
        jnp.where(finite, v, jnp.inf) for v in (total, primal, jnp.maximum(tilted, dual))
    )
    residuals = Residuals(
        total, primal, dual, lenient, Tangent(primal_square, dual_square), primal_size, dual_size
    )
    return Judged(by_row[0], by_column[0], gap, worst_column / worst_row, residuals)


def _penalty(form: Form, point: Point) -> jax.Array:
    """f(x) + g(u), less their indicators. A user's may hide a constant, which no subgradient shows."""
    value = form.f.penalty(point.x) + form.g.penalty(point.u)
    if not any(isinstance(f, Staged) or is_users(f) for f in instances(Function, (form.f, form.g))):
        return value
    (work,) = tally(sums=[jnp.abs(point.primal * point.multipliers)])
    return jnp.clip(value, -work, work)
