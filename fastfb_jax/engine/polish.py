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
from fastfb_jax.engine import adaptation, certificates, newton
from fastfb_jax.engine.residuals import Gauge, Residuals
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.saddle import Factoriser, Weights, as_square, cholesky_solve, weigh
from fastfb_jax.problems.form import Form, Point

BOLD_STEPS = 4
_FIRST_GIVE = 1e-2
_SHRINK = 0.2
_LARGEST_RATIO_CHANGE = 4
_BISECTIONS = 30
_SHORTEST_STEP = 1e-12
# Damped steps end after this many multiplier updates in a row that bring no better point.
_PATIENCE = 25


class Goal(NamedTuple):
    tol: jax.Array
    ideal: jax.Array  # bold steps go on toward this residual for as long as they gain
    budget: jax.Array


class Polished(NamedTuple):
    point: Point
    residuals: Residuals
    drift: Point  # the last damped update, which tends to a certificate if there is no solution


class _Newton(NamedTuple):
    steps: jax.Array
    x: jax.Array
    centre: Point  # of the proximal term, with the multipliers
    give_and_ratio: jax.Array  # give is the inverse of the penalty, in units of the steps
    idle: jax.Array
    best: Polished
    factor: Any = None  # transposed, which is LAPACK's layout
    weights: Any = None  # of that factor, where they are vectors and determine it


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
        return self.form.primal_prox(on_x, self.tau)[1], self.sigma * (
            on_u - self.form.g.prox(on_u, 1 / self.sigma)
        )

    def slopes(self, shadows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return self.form.f.slope(shadows[0], self.tau), self.form.g.slope(shadows[1], 1 / self.sigma)

    def smooth_gradient(self, x: jax.Array) -> jax.Array:
        return self.form.gradient(x) + self.proximal * (x - self.centre.x)

    def newton_target(
        self, x: jax.Array, give: jax.Array, factorise: Factoriser, floor: jax.Array
    ) -> tuple[Point, jax.Array, Weights]:
        """Where a full step from `x` leads at 1/`give` times the envelopes' penalty, and its system."""
        form, centre = self.form, self.centre
        shadows = self.shadows(x, form.constraint(x))
        (mu, dual), (slope_x, slope_u) = self.multipliers(shadows), self.slopes(shadows)
        spring_x = newton.stiffness(slope_x, give, 0, 1 / self.tau)
        spring_u = newton.stiffness(slope_u, give, floor, self.sigma)
        weights = Weights(
            spring_x + (self.proximal if spring_x.ndim == 1 else as_square(self.proximal)), spring_u
        )
        saddle = newton.saddle_at(form, x)
        factor = factorise(weights)
        gap_x, gap_u = (
            (1 - give) * self.tau * (mu - centre.mu),
            (1 - give) * (dual - centre.dual) / self.sigma,
        )
        slope = self.smooth_gradient(x) + mu + form.K.adjoint(dual) + weigh(spring_x, gap_x)
        move, dual_move = saddle.solve(lambda v: cholesky_solve(factor, v), weights, -slope, -gap_u)
        mu = mu + weigh(spring_x, move + gap_x)
        return Point(x + move, mu, form.constraint(x + move), dual + dual_move), factor, weights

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
        return length, settled


def polish(form: Form, gauge: Gauge, start: Polished, first_ratio: jax.Array, goal: Goal) -> Polished:
    """Take Newton steps from a point until the goal is met or its budget is spent."""
    # The system's condition number is 1/give². A line search needs a more accurate step than a guess does.
    bold_give, least_give = (1e-8, 1e-6) if form.dtype == jnp.float64 else (1e-3, 3e-3)
    saddle = form.structure.saddle(newton.is_diagonal(form))
    constant = saddle.factoriser(gauge.scaling.columns) if form.structure.quadratic else None

    def step(state: _Newton) -> _Newton:
        bold, (give, ratio) = state.steps < BOLD_STEPS, state.give_and_ratio
        tau, sigma = gauge.scaling.steps(ratio)
        # A bold step reads the active set at unit steps, where it does not depend on the huge penalty.
        reach = jnp.where(bold, 1, give)
        lagrangian = _Lagrangian(form, state.centre, reach * tau, sigma / reach, give / tau)

        def factorise(weights: Weights) -> jax.Array:
            anew = constant or newton.saddle_at(form, state.x).factoriser(tau)
            # Once the active set is right, a further step only removes rounding, and the old factor will do.
            needed = (state.steps == 0) | (state.best.residuals.total > goal.tol)
            if state.weights is not None:
                needed &= tree.largest(jnp.concatenate(weights) - state.weights) != 0
            return loops.when(needed, lambda _: anew(weights).T, state.factor).T

        target, factor, weights = lagrangian.newton_target(
            state.x, give / reach, factorise, bold_give**2 * reach
        )
        point = form.certified(target, tau, sigma)
        residuals = gauge.measure(form, point)
        # Relative residuals would flatter a point that is far too large.
        error, lowest = (r.squared_tangent(first_ratio) for r in (residuals, state.best.residuals))
        better = (residuals.total < state.best.residuals.total) & (
            (error < lowest) | (residuals.total <= goal.tol)
        )
        best = loops.choose(better, Polished(point, residuals, state.best.drift), state.best)
        joined = None if state.weights is None else jnp.concatenate(weights)
        state = state._replace(
            steps=state.steps + 1,
            idle=jnp.where(better, 0, jnp.where(bold, 1, state.idle)),
            best=best,
            factor=None,
            weights=None,
        )
        leapt = state._replace(x=target.x, centre=target)

        def beyond_the_bold_steps(_: _Newton) -> _Newton:
            damped = descend(state, lagrangian, target, residuals)
            again = state._replace(
                x=best.point.x, centre=best.point, give_and_ratio=jnp.array([_FIRST_GIVE, first_ratio])
            )
            return loops.choose(bold, again, damped)

        beyond = (state.steps >= BOLD_STEPS) & unfinished(state)
        return loops.when(beyond, beyond_the_bold_steps, leapt)._replace(factor=factor.T, weights=joined)

    def descend(state: _Newton, lagrangian: _Lagrangian, target: Point, residuals: Residuals) -> _Newton:
        length, settled = lagrangian.line_search(state.x, target.x - state.x)
        give, ratio = state.give_and_ratio
        drift = tree.subtract(target, state.centre)
        movement = gauge.scaling.lengths(drift.x, drift.dual, drift.mu)
        revised = adaptation.revised_ratio(ratio, *movement, first_ratio, _LARGEST_RATIO_CHANGE)
        updated = _Newton(
            state.steps,
            target.x,
            target,
            jnp.stack([jnp.maximum(_SHRINK * give, least_give), revised]),
            jnp.where(
                certificates.proves_something(form, gauge, residuals, drift), _PATIENCE, state.idle + 1
            ),
            state.best._replace(drift=drift),
        )
        # No descent at all means that rounding spoiled the step, so the penalty is eased.
        stuck = length < 2 * _SHORTEST_STEP
        eased = jnp.stack([jnp.where(stuck, give / _SHRINK, give), ratio])
        moved = jnp.where(stuck, state.x, state.x + length * (target.x - state.x))
        return loops.choose(
            settled,
            updated,
            state._replace(x=moved, give_and_ratio=eased, idle=jnp.where(stuck, state.idle + 1, state.idle)),
        )

    def unfinished(state: _Newton) -> jax.Array:
        gaining = (state.steps < BOLD_STEPS) & (state.idle == 0)
        enough = state.best.residuals.total <= jnp.where(gaining, goal.ideal, goal.tol)
        return ~enough & (state.steps < goal.budget) & (state.idle < _PATIENCE)

    first = _Newton(
        jnp.int32(0), start.point.x, start.point, jnp.array([bold_give, first_ratio]), jnp.int32(0), start
    )
    order = newton.saddle_at(form, first.x).order
    unknown = jnp.full(sum(form.K.shape), -1, form.dtype) if constant and newton.is_diagonal(form) else None
    first = first._replace(factor=jnp.zeros((order, order), form.dtype), weights=unknown)
    return loops.while_loop(unfinished, step, first).best
