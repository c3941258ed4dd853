"""How far a point is from optimal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import Struct
from fastfb_jax.linalg import tree
from fastfb_jax.problems.form import Form, Point
from fastfb_jax.problems.scaling import Scaling

# Data this much smaller than the problem's natural size are taken for rounding noise.
_NEGLIGIBLE = 1e-6


def default_tol(dtype: Any) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-5


class Residuals(NamedTuple):
    total: jax.Array  # what is compared with `tol`
    primal: jax.Array  # its feasibility part
    lengths: jax.Array  # scaled Euclidean lengths of the primal and the dual residual
    sizes: jax.Array  # scaled magnitudes of the primal and the dual variables

    def tangent(self, ratio: jax.Array) -> jax.Array:
        """The tangent residual in the metric of a step ratio."""
        return jnp.sqrt(ratio * self.lengths[0] ** 2 + self.lengths[1] ** 2 / ratio)

    @classmethod
    def unknown(cls, dtype: Any) -> "Residuals":
        infinite = jnp.asarray(jnp.inf, dtype)
        return cls(infinite, infinite, jnp.full(2, infinite), jnp.ones(2, dtype))


def first_positive(*candidates: Any) -> jax.Array:
    """The first candidate that is positive and finite, or else 1."""
    result = jnp.ones_like(candidates[0])
    for candidate in reversed(candidates):
        result = jnp.where((candidate > 0) & (candidate < jnp.inf), candidate, result)
    return result


def defects(form: Form, point: Point) -> tuple[jax.Array, jax.Array]:
    """The dual residual ∇h + μ + Kᵀλ and the primal residual Kx − b − u."""
    return form.gradient(point.x) + point.mu + form.K.adjoint(point.dual), form.constraint(point.x) - point.u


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
    ratio: jax.Array  # a first guess of dual size over primal size

    @classmethod
    def of(cls, form: Form, scaling: Scaling) -> "Gauge":
        column, row = jnp.sqrt(scaling.columns), jnp.sqrt(scaling.rows)
        zero = jnp.zeros_like(column)
        slope = column * form.gradient(zero)
        violation = form.f.prox(zero, scaling.columns) / column, row * (form.g.prox(-form.b, 1 / scaling.rows) + form.b)
        pull, push = tree.largest(slope), tree.largest(*violation)
        natural = jnp.minimum(first_positive(pull / scaling.curvature), 1)
        primal_floor = jnp.where(push > 0, jnp.maximum(push, _NEGLIGIBLE * natural), natural)
        dual_floor = first_positive(pull, scaling.curvature * primal_floor)
        guess = first_positive(tree.norm(slope)) / first_positive(tree.norm(violation))
        return cls(scaling, pull, primal_floor, dual_floor, first_positive(scaling.curvature, guess))

    def measure(self, form: Form, point: Point) -> Residuals:
        column, row = jnp.sqrt(self.scaling.columns), jnp.sqrt(self.scaling.rows)
        dual_defect, primal_defect = defects(form, point)
        primal_terms = jnp.maximum(jnp.abs(point.u + form.b), jnp.abs(form.b))
        dual_terms = jnp.maximum(jnp.abs(form.gradient(point.x)), jnp.abs(point.mu))
        primal_size = tree.largest(point.x / column, row * primal_terms)
        dual_size = jnp.maximum(tree.largest(column * dual_terms), self._cancelled(form, point.x))
        # At the default tolerance, this forgives ten roundings of the largest term.
        slack = 10 * jnp.finfo(form.dtype).eps / default_tol(form.dtype)

        def relative(defect: jax.Array, terms: jax.Array, scale: jax.Array, size: Any, floor: Any) -> jax.Array:
            in_users_units = 1 + tree.largest(terms) + slack * size / scale
            return tree.largest(defect / jnp.minimum(in_users_units, (size + floor) / scale))

        primal = relative(primal_defect, primal_terms, row, primal_size, self.primal_floor)
        total = jnp.maximum(primal, relative(dual_defect, dual_terms, column, dual_size, self.dual_floor))
        if form.has_objective:
            # For a quadratic h the duality gap is the difference of these two products.
            gap = jnp.abs(tree.inner(point.x, dual_defect)) + jnp.abs(tree.inner(point.dual, primal_defect))
            value = jnp.abs(form.objective(point.x, point.u))
            total = jnp.maximum(total, gap / (1 + value + slack * primal_size * dual_size))
        lengths = jnp.stack([tree.norm(row * primal_defect), tree.norm(column * dual_defect)])
        # A maximum may drop a NaN on some backends; a sum never does.
        total = jnp.where(jnp.isfinite(jnp.sum(lengths) + total), total, jnp.inf)
        return Residuals(total, primal, lengths, jnp.stack([primal_size, dual_size]))

    def _cancelled(self, form: Form, x: jax.Array) -> jax.Array:
        """The scaled size of the terms that cancel inside ∇h(x)."""
        if form.structure.quadratic:
            return self.pull
        nudge = jnp.finfo(x.dtype).eps ** 0.5
        change = form.gradient((1 + nudge) * x) - form.gradient(x)
        return jnp.nan_to_num(tree.largest(jnp.sqrt(self.scaling.columns) * change) / nudge, posinf=0)

    def balance(self, residuals: Residuals) -> jax.Array:
        """Dual size over primal size at a point, and at least the curvature."""
        primal, dual = jnp.maximum(residuals.sizes[0], self.primal_floor), residuals.sizes[1]
        return first_positive(jnp.maximum(dual / primal, self.scaling.curvature), self.ratio)
