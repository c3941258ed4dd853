"""The scales of a general h, which only its Hessian at the iterates can show.

The loop runs in stretches of doubling length, each equilibrated where it starts. The first has the user's
units. So has the last, because a changing metric has no proof of convergence, and so has every judgement.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.engine import loop
from fastfb_jax.engine.interior import choice
from fastfb_jax.engine.interior import method as interior
from fastfb_jax.engine.newton import schedule, system
from fastfb_jax.engine.residuals import measure
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import RUNNING, Checked, Progress, SolverData
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.problems.point import Point
from fastfb_jax.problems.scaling import equilibrate
from fastfb_jax.splittings.base import Setup, Steps

# By the last of these, an attempt may take over a hundred Newton steps.
RESCALED_STRETCHES = 6
# Where they work at all, they take about half as many.
INTERIOR_STEPS = 40


def iterate(data: SolverData, begun: Progress, first: loop.Schedule) -> Progress:
    # A declared constant is in the user's units.
    data, max_iter = data.replace(form=data.form.replace(lipschitz=None)), data.options.max_iter

    def stretch(carry: tuple[Any, Any, Progress]) -> tuple[Any, Any, Progress]:
        count, local, before = carry
        scales, setup, steps = loops.when(
            local, lambda _: _at(data, before.current.point.x), (data.scales, data.setup, before.steps)
        )
        pause = jnp.maximum(2 * before.iterations, schedule.first_attempt(data))
        pause = jnp.where(count > RESCALED_STRETCHES, max_iter, pause)
        # A dear attempt waits for the scales.
        plan = first._replace(pause=pause, attempts=(count > 0) | schedule.is_cheap(data))
        here, end = data.replace(scales=scales, setup=setup), before._replace(steps=steps)
        if choice.serves_general_h(data):
            end = loops.when(count == 1, functools.partial(_interior, here), end)
        end = loop.iterate(here, end, plan)
        gained, judged = _judged(data, before, end)
        count = jnp.where(gained & ~end.running, RESCALED_STRETCHES, count) + 1
        return count, (gained | ~local) & (count <= RESCALED_STRETCHES), loops.select(local, judged, end)

    start = jnp.int32(0), jnp.asarray(False), begun
    return loops.while_loop(lambda carry: carry[2].running, stretch, start)[2]


def _interior(data: SolverData, start: Progress) -> Progress:
    """Interior-point steps have no line search, so they can cycle where the Hessian jumps."""
    most = schedule.first_attempt(data) + settings.CHUNK + INTERIOR_STEPS
    data = data.replace(options=data.options._replace(max_iter=min(most, data.options.max_iter - 1)))
    return interior.handed_over(data, start, interior.iterate(data, start)._replace(prox_steps=None))


def _at(data: SolverData, x: jax.Array) -> tuple[ResidualScales, Setup, Steps]:
    form = data.form
    hessian = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), system.kkt_system_at(form, x).P)
    scaling = equilibrate(form.structure.replace(P=hessian, quadratic=True))
    roots = jnp.sqrt(scaling.columns)
    lipschitz = first_positive(tree.norm(roots[:, None] * hessian.dense() * roots[None]))
    scales = ResidualScales.of(form, scaling, data.tol)
    return (
        scales,
        data.splitting.setup(form.structure, scaling, False),
        Steps(scales.primal_weight, lipschitz),
    )


def _judged(data: SolverData, before: Progress, end: Progress) -> tuple[jax.Array, Progress]:
    """Whether a stretch has gained, and its end in the user's units. Only a certificate holds in any."""
    form, old, new = data.form, before.current.point, end.current.point
    residuals, prices = measure(form, data.scales, new), jnp.maximum(jnp.abs(old.dual), jnp.abs(new.dual))

    def merit(point: Point) -> jax.Array:
        return form.objective(point.x, point.u) + tree.inner(
            prices, jnp.abs(form.constraint(point.x) - point.u)
        )

    # Where h is all but flat, its scales can send the steps far astray.
    near = residuals.total < jnp.minimum(before.current.residuals.total, settings.NEAR_SOLUTION)
    gained = near | (jnp.isfinite(residuals.total) & (merit(new) <= merit(old)))
    end = end._replace(
        status=jnp.where(end.status == Status.INFEASIBLE, end.status, RUNNING),
        current=loops.select(gained, Checked(new, residuals), before.current),
        steps=before.steps,
    )
    end = end.ended(end.current.residuals.total <= data.tol, Status.SOLVED)
    return gained, end.ended(end.iterations >= data.options.max_iter, Status.MAX_ITER)
