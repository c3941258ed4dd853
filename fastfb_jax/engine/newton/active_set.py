"""Active-set steps for a quadratic h, with no check between them. `lagrangian` has the equations.

Each factorisation serves two steps. The second removes the error of the regularisation, so it counts only if
the first left every entry on its piece. The ratio of their lengths shows how much error is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.engine.newton import phase
from fastfb_jax.engine.newton.lagrangian import Lagrangian
from fastfb_jax.engine.state import SolverData
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.point import Point


class _State(NamedTuple):
    proceed: jax.Array
    taken: jax.Array
    centre: Point
    error: jax.Array


def finish(data: SolverData, point: Point, primal_weight: jax.Array) -> tuple[Point, jax.Array]:
    """The last point, and an estimate of the relative error in its x."""
    form, steps, shared = data.form, data.scales.steps(primal_weight), phase.Shared.of(data)
    least = settings.ACTIVE_SET_REGULARISATION(form.dtype)
    units = form.split(data.scales.units)[0]
    most = settings.ROUND_FACTORISATIONS if form.separable else settings.ACTIVE_SET_STEPS

    def linearised(centre: Point) -> Lagrangian:
        return Lagrangian.at(form, centre, centre.primal, steps, least / steps, least, least**2)

    def turn(state: _State) -> _State:
        first = linearised(state.centre)
        kkt, solver = shared.at(data, first.x, first.rotations)
        factor = solver.factor(kkt, first.weights)

        def step(carry: tuple[Point, Point, jax.Array]) -> tuple[Point, Point, jax.Array]:
            lagrangian = linearised(carry[1])
            target = lagrangian.replace(hessian=first.hessian, rotations=first.rotations).target(
                kkt, solver, factor
            )
            return carry[1], target, _jumps(first, lagrangian)

        start = state.centre, state.centre, jnp.zeros_like(steps)
        middle, end, jumps = loops.repeat(step, start, 2)
        lengths = end.x, end.x - middle.x, middle.x - state.centre.x
        jump, size, second, one = tally(peaks=[jumps, *(v / units for v in lengths)])
        changed = jump > 0
        error = jnp.where(changed, jnp.inf, second**2 / nonzero(one * size))
        proceed = state.proceed & (error > data.tol) & (state.taken + 1 < most)
        proceed, taken, changed, error = fuse(
            (proceed, state.taken + 1, changed, jnp.where(state.proceed, error, state.error))
        )
        return _State(
            proceed,
            taken,
            loops.select(state.proceed, loops.select(changed, middle, end), state.centre),
            error,
        )

    centre = form.point(form.image(point.x), point.multipliers)
    start = _State(jnp.asarray(True), jnp.int32(0), centre, jnp.zeros((), form.dtype))
    end = loops.while_loop(lambda state: loops.anywhere(state.proceed), turn, start)
    return form.certified(end.centre.primal + steps * end.centre.multipliers, steps), end.error


def _jumps(before: Lagrangian, after: Lagrangian) -> jax.Array:
    """Positive where an entry has passed a kink. Of a prox that is not separable, none is known to."""
    if not before.form.separable:
        return jnp.zeros_like(before.steps)
    old, new = before.hessian, after.hessian
    return (jnp.maximum(old, new) > settings.HESSIAN_JUMP * jnp.minimum(old, new)).astype(old.dtype)
