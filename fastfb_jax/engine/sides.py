"""The primal and the dual residual entry by entry, with the sizes of their terms. See `residuals`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.linalg import operators
from fastfb_jax.linalg.operators import Operator
from fastfb_jax.problems.form import Form, Point


class Side(NamedTuple):
    """The primal or the dual residual, entry by entry."""

    residual: jax.Array
    net: jax.Array  # the larger of the two sides that should balance
    cancelling: jax.Array  # R or C


class Squares(NamedTuple):
    """The data with their entries squared, from which the sizes of terms are read."""

    K: Operator
    P: Operator | None
    B: Operator
    constant: jax.Array  # of a quadratic's gradient

    @classmethod
    def of(cls, form: Form) -> "Squares":
        K, P, B = form.K, form.structure.P, form.structure.B
        constant = form.q**2 + B.adjoint(form.c) ** 2
        return cls(K.squared(sampled=True), P and P.squared(sampled=True), B.squared(sampled=True), constant)


def _cancelling_terms(form: Form, squares: Squares, point: Point) -> tuple[jax.Array, jax.Array]:
    """R and C."""
    x = point.x
    on_columns = squares.K.adjoint(point.dual**2) + squares.constant
    if squares.P is not None:
        on_columns += squares.P.apply(x**2)
    if form.c.size:
        on_columns += squares.B.adjoint(form.misfit(x) ** 2 + form.c**2)
    if not form.structure.quadratic:
        # A secant, because the forward map need not have a derivative.
        nudge = jnp.finfo(x.dtype).eps ** 0.5
        moved = x * (1 + nudge * operators.probe(len(x), x.dtype))
        on_columns += ((form.gradient(moved) - form.gradient(x)) / nudge) ** 2
    # An overflow must not excuse anything.
    on_rows, on_columns = (
        jnp.where(v < jnp.inf, jnp.sqrt(v), 0) for v in (squares.K.apply(x**2), on_columns)
    )
    return on_rows, on_columns


def sides(form: Form, squares: Squares, point: Point) -> tuple[Side, Side]:
    dual_residual, primal_residual = form.defects(point)
    row_terms, column_terms = _cancelling_terms(form, squares, point)
    on_rows = jnp.maximum(jnp.abs(point.u + form.b), jnp.abs(form.b))
    on_columns = jnp.maximum(jnp.abs(form.gradient(point.x)), jnp.abs(point.mu))
    return Side(primal_residual, on_rows, row_terms), Side(dual_residual, on_columns, column_terms)
