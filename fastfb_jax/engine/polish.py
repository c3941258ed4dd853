"""Guarded semismooth Newton steps, which finish a solve once the iterates are close.

Each step linearises one step of the proximal method of multipliers. The first few are bold: they trust
the current active set, and land on the solution if it is right. Bold steps can cycle, so the rest are
damped by an exact line search on the augmented Lagrangian, which cannot. The best point seen is returned.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.base.struct import Struct
from fastfb_jax.engine import newton
from fastfb_jax.engine.residuals import Gauge, Residuals
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.saddle import Weights, as_square, cholesky_solve, weigh
from fastfb_jax.problems.form import Form, Point

import os
BOLD_STEPS = int(os.environ.get("BOLD", 4))
_FIRST_GIVE = float(os.environ.get("GIVE", 1e-2))
_SHRINK = float(os.environ.get("SHRINK", 0.2))
_LEAST = float(os.environ.get("LEAST", 1e-8))
_BISECTIONS = 30
_SHORTEST_STEP = 1e-12
# Damped steps end after this many multiplier updates in a row that bring no better point.
_PATIENCE = 25


class Polished(NamedTuple):
    point: Point
    residuals: Residuals
    drift: Point  # the last damped update, which tends to a certificate if there is no solution


class _Newton(NamedTuple):
    count: jax.Array
    x: jax.Array
    centre: Point  # of the proximal term, with the multipliers
    give: jax.Array  # the inverse of the penalty, in units of the steps
    idle: jax.Array
    best: Polished


class _Lagrangian(Struct):
    """The augmented Lagrangian around a centre, in which f and g are replaced by their envelopes."""

    form: Form
    centre: Point
    tau: jax.Array
    sigma: jax.Array
    proximal: jax.Array

    def shadows(self, x: jax.Array, constraint: jax.Array) -> tuple[jax.Array, jax.Array]:
        return x + self.tau * self.centre.mu, constraint + self.centre.dual / self.sigma

    def multipliers(self, shadows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        on_x, on_u = shadows
        return self.form.primal_prox(on_x, self.tau)[1], self.sigma * (on_u - self.form.g.prox(on_u, 1 / self.sigma))

    def slopes(self, shadows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return self.form.f.slope(shadows[0], self.tau), self.form.g.slope(shadows[1], 1 / self.sigma)

    def smooth_gradient(self, x: jax.Array) -> jax.Array:
        return self.form.gradient(x) + self.proximal * (x - self.centre.x)

    def line_search(self, x: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The minimising length in (0, 1], and whether no entry changes its piece on the way there."""
        start, direction = self.shadows(x, self.form.constraint(x)), (step, self.form.K.apply(step))
        at_zero, at_one = (tree.inner(self.smooth_gradient(v), step) for v in (x, x + step))

        def along(length: jax.Array) -> tuple[jax.Array, jax.Array]:
            return tree.combine((1, start), (length, direction))

        def bisect(bracket: jax.Array) -> jax.Array:
            middle = jnp.sqrt(bracket[0] * bracket[1])
            if self.form.structure.quadratic:
                smooth = at_zero + middle * (at_one - at_zero)
            else:
                smooth = tree.inner(self.smooth_gradient(x + middle * step), step)
            falling = smooth + tree.inner(self.multipliers(along(middle)), direction) < 0
            return jnp.where(jnp.array([True, False]) == falling, middle, bracket)

        # The upper end lies just past the kink that stopped the descent, so the next step sees it.
        length = loops.repeat(bisect, jnp.array([_SHORTEST_STEP, 1], x.dtype), _BISECTIONS)[1]
        change = tree.subtract(self.slopes(along(jnp.ones_like(length))), self.slopes(start))
        settled = (tree.largest(*change) < 0.01) & ((length > 0.5) | self.form.structure.quadratic)
        return length, settled | (length < 2 * _SHORTEST_STEP)


def polish(form: Form, gauge: Gauge, start: Polished, ratio: jax.Array, budget: jax.Array, tol: Any) -> Polished:
    """Take up to `budget` Newton steps from a point, or fewer if one reaches `tol`."""
    tau, sigma = gauge.scaling.steps(ratio)
    least_give = _LEAST if form.dtype == jnp.float64 else 1e-3
    fixed_part = newton.saddle_at(form, start.point.x).fixed_part() if form.structure.quadratic else None

    def step(state: _Newton) -> _Newton:
        bold, turning = state.count < BOLD_STEPS, state.count == BOLD_STEPS
        centre = loops.choose(turning, state.best.point, state.centre)
        x, give = jnp.where(turning, centre.x, state.x), jnp.where(turning, _FIRST_GIVE, state.give)
        # A bold step reads the active set at unit steps, where it does not depend on the huge penalty.
        reach = jnp.where(bold, 1, give)
        lagrangian = _Lagrangian(form, centre, reach * tau, sigma / reach, give / tau)
        shadows = lagrangian.shadows(x, form.constraint(x))
        (mu, dual), (slope_x, slope_u) = lagrangian.multipliers(shadows), lagrangian.slopes(shadows)
        spring_x = newton.stiffness(slope_x, give / reach, 0, 1 / lagrangian.tau)
        spring_u = newton.stiffness(slope_u, give / reach, least_give**2 * reach, lagrangian.sigma)
        proximal = lagrangian.proximal if spring_x.ndim == 1 else as_square(lagrangian.proximal)
        weights = Weights(spring_x + proximal, spring_u)

        saddle = newton.saddle_at(form, x)
        factor = saddle.factorise(weights, fixed_part if form.structure.quadratic else saddle.fixed_part())
        gap_x, gap_u = (reach - give) * tau * (mu - centre.mu), (reach - give) * (dual - centre.dual) / sigma
        slope = lagrangian.smooth_gradient(x) + mu + form.K.adjoint(dual) + weigh(spring_x, gap_x)
        move, dual_move = saddle.solve(lambda v: cholesky_solve(factor, v), weights, -slope, -gap_u)
        target = Point(x + move, mu + weigh(spring_x, move + gap_x), form.constraint(x + move), dual + dual_move)

        point = form.certified(target, tau, sigma)
        residuals = gauge.measure(form, point)
        full = jnp.ones((), x.dtype), jnp.asarray(True)
        length, settled = loops.when(~bold, lambda _: lagrangian.line_search(x, move), full)
        better = residuals.total < state.best.residuals.total
        best = Polished(
            *loops.choose(better, (point, residuals), state.best[:2]),
            loops.choose(settled & ~bold, tree.subtract(target, centre), state.best.drift),
        )
        return _Newton(
            state.count + 1,
            jnp.where(settled, target.x, x + length * move),
            loops.choose(settled, target, centre),
            jnp.where(settled, jnp.maximum(_SHRINK * give, least_give), give),
            jnp.where(better, 0, state.idle + settled),
            best,
        )

    def unfinished(state: _Newton) -> jax.Array:
        return (state.count < budget) & (state.best.residuals.total > tol) & (state.idle < _PATIENCE)

    first = _Newton(jnp.int32(0), start.point.x, start.point, jnp.asarray(least_give, form.dtype), jnp.int32(0), start)
    return loops.while_loop(unfinished, step, first).best
