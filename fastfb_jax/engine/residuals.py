"""How far a point is from optimal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import Struct
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form, Point
from fastfb_jax.problems.scaling import Scaling

# Data this much smaller than the problem's natural size are taken for rounding noise.
_NEGLIGIBLE = 1e-6
# One row with a huge bound must not excuse the violation of all the others.
_ROW_COVER = 0.01


def default_tol(dtype: Any) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-5


class Residuals(NamedTuple):
    """The figures of one point, packed so that the loop moves one array and not six."""

    figures: jax.Array

    @classmethod
    def unknown(cls, dtype: Any) -> "Residuals":
        return cls(jnp.array([jnp.inf] * 4 + [1, 1], dtype))

    @property
    def total(self) -> jax.Array:
        """What is compared with `tol`."""
        return self.figures[0]

    @property
    def primal(self) -> jax.Array:
        """The part of the total that measures feasibility."""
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


def first_positive(*candidates: Any) -> jax.Array:
    """The first candidate that is positive and finite, or else 1."""
    result = jnp.ones_like(candidates[0])
    for candidate in reversed(candidates):
        result = jnp.where((candidate > 0) & (candidate < jnp.inf), candidate, result)
    return result


class _Side(NamedTuple):
    """Sums and maxima of the primal or the dual residual."""

    square: jax.Array
    product: jax.Array  # with the variable that it pairs with
    defect: jax.Array
    scaled_defect: jax.Array
    entrywise: jax.Array
    terms: jax.Array
    scaled_terms: jax.Array
    extra: jax.Array

    @classmethod
    def of(
        cls, defect: jax.Array, terms: jax.Array, scale: jax.Array, pair: jax.Array, extra: jax.Array
    ) -> "_Side":
        sums = [(scale * defect) ** 2, pair * defect]
        return cls(
            *tally(
                sums=sums, peaks=[defect, scale * defect, defect / (1 + terms), terms, scale * terms, extra]
            )
        )

    def relative(self, size: jax.Array, floor: jax.Array, slack: float, cover: float) -> jax.Array:
        """An entry is judged by its own terms, by the share `cover` of the largest, or as rounding."""
        in_users_units = jnp.minimum(self.entrywise, self.defect / (cover * (1 + self.terms)))
        in_users_units = jnp.fmin(in_users_units, self.scaled_defect / (slack * size))
        return jnp.maximum(in_users_units, self.scaled_defect / (size + floor))


class Gauge(Struct):
    """A problem's natural sizes, against which residuals are judged.

    An entry of a residual must be small in the user's units, next to 1 plus the terms that it balances.
    It must also be small in equilibrated units, where no constant 1 enters, so that tiny data are not
    solved by any small point.
    """

    scaling: Scaling
    pull: jax.Array  # the scaled size of ∇h(0)
    primal_floor: jax.Array
    dual_floor: jax.Array
    ratios: jax.Array  # guesses of dual size over primal size: from the curvature, and from the vectors

    @property
    def ratio(self) -> jax.Array:
        return self.ratios[0]

    @classmethod
    def of(cls, form: Form, scaling: Scaling) -> "Gauge":
        column, row = jnp.sqrt(scaling.columns), jnp.sqrt(scaling.rows)
        zero = jnp.zeros_like(column)
        slope = column * form.gradient(zero)
        inside = form.f.prox(zero, scaling.columns) / column
        outside = row * (form.g.prox(-form.b, 1 / scaling.rows) + form.b)
        slope_square, inner_square, pull, inner_push = tally(
            sums=[slope**2, inside**2], peaks=[slope, inside]
        )
        outer_square, outer_push = tally(sums=[outside**2], peaks=[outside])
        push = jnp.maximum(inner_push, outer_push)
        natural = jnp.minimum(first_positive(pull / scaling.curvature), 1)
        primal_floor = jnp.where(push > 0, jnp.maximum(push, _NEGLIGIBLE * natural), natural)
        dual_floor = first_positive(pull, scaling.curvature * primal_floor)
        guess = jnp.sqrt(first_positive(slope_square) / first_positive(inner_square + outer_square))
        return cls(
            scaling,
            pull,
            primal_floor,
            dual_floor,
            jnp.stack([first_positive(scaling.curvature, guess), guess]),
        )

    def measure(self, form: Form, point: Point) -> Residuals:
        column, row = jnp.sqrt(self.scaling.columns), jnp.sqrt(self.scaling.rows)
        dual_defect, primal_defect = form.defects(point)
        dual_terms = jnp.maximum(jnp.abs(form.gradient(point.x)), jnp.abs(point.mu))
        primal_terms = jnp.maximum(jnp.abs(point.u + form.b), jnp.abs(form.b))
        dual = _Side.of(dual_defect, dual_terms, column, point.x, point.x / column)
        primal = _Side.of(primal_defect, primal_terms, row, point.dual, row * primal_terms)
        primal_size = jnp.maximum(primal.scaled_terms, dual.extra)
        dual_size = jnp.maximum(dual.scaled_terms, self._cancelled(form, point.x))
        # At the default tolerance, this forgives ten roundings of the largest term.
        slack = 10 * jnp.finfo(form.dtype).eps / default_tol(form.dtype)
        infeasibility = primal.relative(primal_size, self.primal_floor, slack, _ROW_COVER)
        total = jnp.maximum(infeasibility, dual.relative(dual_size, self.dual_floor, slack, 1))
        if form.has_objective:
            # For a quadratic h the duality gap is the difference of these two products.
            gap = jnp.abs(dual.product) + jnp.abs(primal.product)
            value = jnp.abs(form.objective(point.x, point.u))
            total = jnp.maximum(total, gap / (1 + value + slack * primal_size * dual_size))
        # A maximum may drop a NaN on some backends; a sum never does.
        total = jnp.where(jnp.isfinite(primal.square + dual.square + total), total, jnp.inf)
        return Residuals(
            jnp.stack([total, infeasibility, primal.square, dual.square, primal_size, dual_size])
        )

    def _cancelled(self, form: Form, x: jax.Array) -> jax.Array:
        """The scaled size of the terms that cancel inside ∇h(x)."""
        if form.structure.quadratic:
            return self.pull
        nudge = jnp.finfo(x.dtype).eps ** 0.5
        change = form.gradient((1 + nudge) * x) - form.gradient(x)
        return jnp.nan_to_num(tree.largest(jnp.sqrt(self.scaling.columns) * change) / nudge, posinf=0)

    def balance(self, residuals: Residuals) -> jax.Array:
        """Dual size over primal size at a point, and at least the curvature."""
        primal, dual = jnp.maximum(residuals.primal_size, self.primal_floor), residuals.dual_size
        return first_positive(jnp.maximum(dual / primal, self.scaling.curvature), self.ratio)
