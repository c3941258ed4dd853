"""From an iterate to a point that the stopping rule can judge, and to the lines of a Newton step."""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.engine.interior.lines import Lines
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.sides import Squares, sides
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.linalg.lanczos import Map
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.rotations import Rotations
from fastfb_jax.problems import blocks
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point, join


def steps_at(
    form: Form, scales: ResidualScales, point: Point, weight: jax.Array, cost: Any = jnp.inf
) -> jax.Array:
    """Those of the prox. The entries of a cone can lie many orders apart, so there each has its own.

    That is the ratio of its primal to its dual terms. Each has the floor of the stopping rule, or less if the
    product of the two would exceed `cost`.
    """
    if not (form.scalable or form.barred.any()):
        return scales.steps(weight)
    rows, columns = sides(form, scales.squares or Squares.of(form), point, form.gradient(point.x))
    primal = join(jnp.abs(point.x), rows.net + rows.cancelling)
    dual = join(columns.net + columns.cancelling, jnp.abs(point.dual))
    sizes = [scales.phi, scales.typical_dual]
    if form.barred.any():
        # No datum shows a barrier's scale, but then neither side vanishes.
        sizes = list(map(first_positive, tally(peaks=[primal / scales.units, dual * scales.units]), sizes))
    floors = sizes[0] * scales.units, sizes[1] / scales.units
    return form.balanced(
        (primal + jnp.fmin(floors[0], cost / dual)) / (dual + jnp.fmin(floors[1], cost / primal))
    )


class Nearest:
    """The prox at z + t·w, which has exact subgradients."""

    def __init__(self, form: Form, point: Point, steps: jax.Array) -> None:
        self._form, self._from, self._steps = form, point, steps
        self._v = point.primal + steps * point.multipliers
        self._linear: list[Map] = []
        if form.separable:
            primal = form.prox(self._v, steps)
        else:
            parts = zip((form.f, form.g), form.split(self._v), form.split(steps), strict=True)
            found = [jax.linearize(lambda v, F=F, t=t: F.prox(v, t), v) for F, v, t in parts]
            primal, self._linear = join(found[0][0], found[1][0]), [linear for _, linear in found]
        self.point = form.point(primal, (self._v - primal) / steps)

    def lines(self) -> Lines:
        """With J for the Jacobian: J·t·Δw − (1 − J)·Δz = z − prox."""
        form, steps, factors = self._form, self._steps, self._form.factors(self._steps)
        gamma = self._from.primal - self.point.primal
        if form.separable:
            Q, J = form.prox_jacobian(self._v, steps)
        else:
            parts = (
                (None, None) if v is None else form.split(v)
                for v in (self._v, steps, factors, self.point.primal)
            )
            rotations, values = zip(
                *map(blocks.of_jacobian, (form.f, form.g), *parts, self._linear), strict=True
            )
            Q, J = Rotations(*rotations), join(*values)
        if factors is not None:
            steps, gamma = steps / factors**2, gamma / factors
        return Lines(Q.x.frames + Q.u.frames, J * steps, 1 - J, Q.into(gamma))
