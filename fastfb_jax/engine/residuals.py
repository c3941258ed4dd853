"""The stopping rule.

A point has exact subgradients μ ∈ ∂f(x) and λ ∈ ∂g(u), so it is optimal when its two residuals vanish:

    r = Kx − b − u,    s = ∇h(x) + μ + Kᵀλ.

Each entry is judged against its own terms, in the user's units, as in the componentwise backward error of
Oettli and Prager (1964):

    primal = maxᵢ |rᵢ| / (max(|uᵢ + bᵢ|, |bᵢ|) + θ·Rᵢ + φᵢ),    Rᵢ² = Σⱼ (Kᵢⱼxⱼ)²
    dual   = maxⱼ |sⱼ| / (max(|∇ⱼh|, |μⱼ|)     + θ·Cⱼ + ψⱼ),    Cⱼ² = Σᵢ (Kᵢⱼλᵢ)² + the squared terms of ∇ⱼh
    gap    = (|λᵀr| + |xᵀs|) / (1 + |objective| + rounding)

R and C are the terms that cancel. They count for θ = 1/100, though θ·C for no more than the largest
equilibrated entry of ∇h(0), ∇h(x) and μ; or for ten roundings, if that is more.

All terms of an entry can vanish at the solution, so it has a floor φ or ψ as well. That is the harmonic mean
of the nonzero equilibrated data, which no large entry can raise. It is at most 1 in the user's units, unless
that is below rounding.

A matrix-free problem has no Newton steps to finish it. There θ = 1, and φ is the data's 99th percentile.

Rounding can make repeated rows conflict, or tilt a flat direction of P. Once a solve has shown either, θ
rises until it covers two roundings of the data.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.struct import Struct
from fastfb_jax.engine import newton
from fastfb_jax.engine.sides import Side, Squares, sides
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form, Point
from fastfb_jax.problems.scaling import Scaling, hessian_diagonal

# Data this much smaller than the problem's natural size are taken for rounding noise.
_NEGLIGIBLE = 1e-6
_CANCELLING_SHARE = 0.01
_ROUNDINGS = 10
_DATA_ROUNDINGS = 2
# Rows in float64 are often printed to no more digits than float32 has. That excuses this many floors at most.
_SINGLE_EPS = float(np.finfo(np.float32).eps)
_PRINTED = 1000
_LENIENT_GAP = 1000
# Beside the largest term of the problem, nothing smaller than this is asked for in any arithmetic.
_FINEST = _ROUNDINGS * float(np.finfo(np.float64).eps)


def default_tol(dtype: Any, data_dtype: Any = None) -> float:
    """For an arithmetic, and for data that may be coarser."""
    if dtype != jnp.float64:
        return 1e-5
    return 1e-7 if data_dtype == jnp.float32 else 1e-8


def tolerance(form: Form, tol: jax.Array | None) -> jax.Array:
    return jnp.asarray(default_tol(form.dtype, form.structure.data_dtype) if tol is None else tol, form.dtype)


class Residuals(NamedTuple):
    """The figures of one point, packed so that the loop moves one array and not seven."""

    figures: jax.Array

    @classmethod
    def unknown(cls, dtype: Any) -> "Residuals":
        return cls(jnp.array([jnp.inf] * 4 + [1, 1, jnp.inf], dtype))

    @property
    def total(self) -> jax.Array:
        """What is compared with `tol`."""
        return self.figures[0]

    @property
    def primal(self) -> jax.Array:
        """The primal figure, forgiving rows that conflict by rounding."""
        return self.figures[1]

    def squared_tangent(self, ratio: jax.Array) -> jax.Array:
        """The square of the tangent residual, in the metric of a step ratio."""
        return ratio * self.figures[2] + self.figures[3] / ratio

    @property
    def primal_size(self) -> jax.Array:
        """The scaled magnitude of the primal variables."""
        return self.figures[4]

    @property
    def dual_size(self) -> jax.Array:
        return self.figures[5]

    @property
    def dual(self) -> jax.Array:
        """The dual figure, forgiving what the rounding of the data explains."""
        return self.figures[6]

    @property
    def lenient(self) -> jax.Array:
        """The total where the data conflict by rounding. Multipliers then drift, so their gap is left out."""
        return jnp.maximum(self.primal, self.dual)


def first_positive(*candidates: Any) -> jax.Array:
    """The first candidate that is positive and finite, or else 1."""
    result = jnp.ones_like(candidates[0])
    for candidate in reversed(candidates):
        result = jnp.where((candidate > 0) & (candidate < jnp.inf), candidate, result)
    return result


class Judged(NamedTuple):
    """The three figures of the stopping rule, before their maximum is taken."""

    rows: jax.Array
    columns: jax.Array
    gap: jax.Array
    residuals: Residuals


def harmonic_terms(data: jax.Array) -> list[jax.Array]:
    """What sums to the numerator and the denominator of the harmonic mean of the nonzero magnitudes."""
    counts = (jnp.abs(data) > 0) & (jnp.abs(data) < jnp.inf)
    return [counts.astype(data.dtype), jnp.where(counts, 1 / jnp.abs(data), 0)]


def _percentile(data: jax.Array) -> jax.Array:
    """About the 99th percentile of the magnitudes, from at most a few thousand of them."""
    sample = jnp.sort(jnp.abs(jnp.append(data[:: len(data) // 4096 | 1], 0)))
    return sample[len(sample) * 99 // 100 - 1]


class Gauge(Struct):
    """A problem's natural sizes in equilibrated units, against which residuals are judged."""

    scaling: Scaling
    squares: Squares
    pull: jax.Array  # the size of ∇h(0)
    primal_floor: jax.Array  # the largest datum, below which the size of x is not taken
    dual_floor: jax.Array
    typical: jax.Array  # the harmonic means behind φ and ψ
    ratios: jax.Array  # guesses of dual size over primal size: from the curvature, and from the vectors
    tol: jax.Array  # at which the allowances for rounding apply in full

    @property
    def ratio(self) -> jax.Array:
        return self.ratios[0]

    @classmethod
    def of(cls, form: Form, scaling: Scaling, tol: jax.Array) -> "Gauge":
        column, row = jnp.sqrt(scaling.columns), jnp.sqrt(scaling.rows)
        zero = jnp.zeros_like(column)
        slope, bending = column * form.gradient(zero), scaling.columns * hessian_diagonal(form.structure)
        # How far from the origin the domains of f and g lie.
        inside = form.f.prox(zero, scaling.columns) / column
        outside = row * (form.g.prox(-form.b, 1 / scaling.rows) + form.b)
        distances = jnp.where((inside == 0) & (bending > 0), slope / bending, inside)
        slope_square, inner_square, inner_count, inner_sum, pull, inner_push = tally(
            sums=[slope**2, inside**2, *harmonic_terms(distances)],
            peaks=[slope, inside],
        )
        outer_square, outer_count, outer_sum, outer_push = tally(
            sums=[outside**2, *harmonic_terms(outside)], peaks=[outside]
        )
        push = jnp.maximum(inner_push, outer_push)
        natural = jnp.minimum(first_positive(pull / scaling.curvature), 1)
        primal_floor = jnp.where(push > 0, jnp.maximum(push, _NEGLIGIBLE * natural), natural)
        typical_x = first_positive((inner_count + outer_count) / (inner_sum + outer_sum))
        dual_count, dual_sum = tally(sums=harmonic_terms(jnp.abs(slope) + bending * typical_x))
        # Where h gives no data, the weights of f and g do.
        penalties = form.f.penalty(typical_x * column) + form.g.penalty(typical_x / row)
        typical_dual = first_positive(dual_count / dual_sum, penalties / (typical_x * sum(form.K.shape)))
        if not newton.can_factorise(form):
            # First-order steps cannot meet a row whose terms vanish to the scale of the tiniest data.
            typical_x = first_positive(jnp.maximum(_percentile(distances), _percentile(outside)), typical_x)
        guess = jnp.sqrt(first_positive(slope_square) / first_positive(inner_square + outer_square))
        return cls(
            scaling=scaling,
            squares=Squares.of(form),
            pull=pull,
            primal_floor=primal_floor,
            dual_floor=first_positive(pull, scaling.curvature * primal_floor),
            typical=jnp.stack([typical_x, typical_dual]),
            ratios=jnp.stack([first_positive(scaling.curvature, guess), guess]),
            tol=jnp.maximum(tol, default_tol(form.dtype)),
        )

    def measure(self, form: Form, point: Point) -> Residuals:
        return self.judge(form, point).residuals

    def judge(self, form: Form, point: Point, eps: float | None = None) -> Judged:
        """`eps` is the point's rounding, if that is coarser than the arithmetic's."""
        primal, dual = sides(form, self.squares, point)
        row, column = jnp.sqrt(self.scaling.rows), jnp.sqrt(self.scaling.columns)
        rounding = _ROUNDINGS * (eps or jnp.finfo(form.dtype).eps) / self.tol
        primal_square, on_rows, row_size, largest_row = tally(
            sums=[(row * primal.residual) ** 2, point.dual * primal.residual],
            peaks=[row * primal.net, primal.net + primal.cancelling],
        )
        # Where nothing holds x, the terms of ∇h cancel, and only they show how large multipliers would be.
        slope = self.pull if form.structure.quadratic else column * dual.cancelling
        dual_square, on_columns, x_size, dual_size, largest_column = tally(
            sums=[(column * dual.residual) ** 2, point.x * dual.residual],
            peaks=[point.x / column, jnp.maximum(column * dual.net, slope), dual.net + dual.cancelling],
        )
        primal_size = jnp.maximum(row_size, x_size)

        def floor(typical: jax.Array, largest: jax.Array) -> jax.Array:
            return jnp.minimum(typical, jnp.maximum(1, rounding * largest)) + _FINEST / self.tol * largest

        def relative(side: Side, allowance: jax.Array) -> jax.Array:
            return jnp.abs(side.residual) / (side.net + allowance)

        # The largest term is taken in both units, so that neither the user's scales nor ours can inflate it.
        row_floor = floor(self.typical[0] / row, jnp.minimum(primal_size / row, largest_row))
        column_floor = floor(self.typical[1] / column, jnp.minimum(dual_size / column, largest_column))
        # Terms of Px that dwarf every net force mean ill conditioning, where a small residual says little.
        if newton.can_factorise(form):
            for_rows = jnp.maximum(_CANCELLING_SHARE, rounding) * primal.cancelling + row_floor
            counted = jnp.minimum(_CANCELLING_SHARE * dual.cancelling, dual_size / column)
            for_columns = jnp.maximum(counted, rounding * dual.cancelling) + column_floor
        else:
            for_rows = primal.cancelling + row_floor
            for_columns = jnp.minimum(dual.cancelling, dual_size / column) + column_floor
        rows, columns = relative(primal, for_rows), relative(dual, for_columns)
        gap = jnp.zeros_like(dual_size)
        if form.has_objective:
            # For a quadratic h the duality gap is the difference of these two products.
            value = jnp.abs(form.objective(point.x, point.u))
            gap = (jnp.abs(on_rows) + jnp.abs(on_columns)) / (1 + value + rounding * primal_size * dual_size)
        coarse = _DATA_ROUNDINGS * form.structure.resolution / self.tol
        printed = jnp.minimum(
            _DATA_ROUNDINGS * _SINGLE_EPS / self.tol * primal.cancelling, _PRINTED * row_floor
        )
        forgiven = jnp.maximum(coarse * primal.cancelling, printed)
        in_rows, lenient_rows = tally(peaks=[rows, relative(primal, for_rows + forgiven)])
        in_columns, lenient_columns = tally(
            peaks=[columns, relative(dual, for_columns + coarse * dual.cancelling)]
        )
        if form.has_objective:
            # Far along a ray, the terms are large enough to excuse anything but the gap.
            lenient_columns = jnp.maximum(lenient_columns, jnp.abs(on_columns) / (_LENIENT_GAP * (1 + value)))
        total = jnp.maximum(jnp.maximum(in_rows, in_columns), gap)
        # A maximum may drop a NaN on some backends; a sum never does.
        finite = jnp.isfinite(primal_square + dual_square + total)
        total, lenient_rows = jnp.where(finite, total, jnp.inf), jnp.where(finite, lenient_rows, jnp.inf)
        figures = [total, lenient_rows, primal_square, dual_square, primal_size, dual_size, lenient_columns]
        return Judged(rows, columns, gap, Residuals(jnp.stack(figures)))

    def balance(self, residuals: Residuals) -> jax.Array:
        """Dual size over primal size at a point, and at least the curvature."""
        primal, dual = jnp.maximum(residuals.primal_size, self.primal_floor), residuals.dual_size
        return first_positive(jnp.maximum(dual / primal, self.scaling.curvature), self.ratio)
