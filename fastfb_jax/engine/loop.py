"""The solver's loop: a chunk of a method's steps, a check, perhaps a polish, and a decision."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.base.struct import PyTree
from fastfb_jax.engine import adaptation, monitor, newton, polish_schedule, steering
from fastfb_jax.engine.residuals import Residuals
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import CHUNK, RUNNING, Job, Progress, Reading
from fastfb_jax.linalg import operators, tree
from fastfb_jax.methods.base import State
from fastfb_jax.problems.form import Point
from fastfb_jax.splittings.base import Split, Steps


def iterate(job: Job, point: Point, sizes: Steps, status: jax.Array) -> Progress:
    """Run from a point until the instance has a status."""
    form, zero, yes = job.form, jnp.int32(0), jnp.asarray(True)
    known = job.gauge.measure(form, point) if job.backtracks else Residuals.unknown(form.dtype)
    reading = Reading(point, known, zero)
    # The first chunk factorises and starts the method, as any restart does, so that is compiled once.
    factor = _zeros_like_result(lambda: job.factor(sizes))
    start = Progress(
        status=status,
        now=reading,
        anchor=reading,
        state=_zeros_like_result(lambda: _fresh_state(job, job.split(sizes, factor, point), point)),
        sizes=sizes,
        factor=factor,
        restart=yes,
        refactor=yes,
        next_polish=jnp.int32(polish_schedule.first_attempt(job)),
        record=(known.total, zero),
        retreats=zero,
        steepest=operators.probe(len(point.x), form.dtype),
        ray=jnp.zeros_like(point.x),
        farkas=jnp.zeros_like(point.dual),
        seeking_feasibility=~yes,
    )
    return loops.while_loop(lambda p: p.status == RUNNING, lambda p: _round(job, start, p), start)


def _round(job: Job, start: Progress, before: Progress) -> Progress:
    job = job.replace(form=job.form.replace(q=jnp.where(before.seeking_feasibility, 0, job.form.q)))
    after = _chunk(job, before)
    drift = tree.subtract(after.now.point, before.now.point)
    if job.options.polish and newton.can_factorise(job.form):
        after, drift = polish_schedule.attempt(job, after, drift)
    residuals = after.now.residuals
    if job.monitor is not None:
        # A vectorised batch also steps its finished instances, whose results are thrown away.
        shown = tree.select(before.status == RUNNING, (after.now.steps, residuals.total), (0, 0.0))
        monitor.update(job.monitor, *shown)
    reached = jnp.where(after.seeking_feasibility, residuals.primal, residuals.total) <= job.tol
    finished = jnp.where(after.seeking_feasibility, jnp.int32(Status.UNBOUNDED), jnp.int32(Status.SOLVED))
    after = after._replace(status=jnp.where(reached, finished, after.status))
    return loops.when(~reached, lambda after: steering.steer(job, start, before, after, drift), after)


def _chunk(job: Job, p: Progress) -> Progress:
    factor = None if p.factor is None else loops.when(p.refactor, lambda _: job.factor(p.sizes), p.factor)
    split = job.split(p.sizes, factor, p.now.point)
    state = loops.choose(p.restart, _fresh_state(job, split, p.now.point), p.state)
    method, max_iter = job.method, job.options.max_iter
    if job.options.schedule_momentum:
        alpha, relaxation = adaptation.scheduled_momentum(p.anchor.steps.astype(job.form.dtype))
        method = method.replace(alpha=alpha, relaxation=relaxation)
    length = min(CHUNK, max_iter)
    allowed = jnp.minimum(length, max_iter - p.now.steps)
    last_k = state.k + allowed

    def step(state: State) -> State:
        stepped = method.step(split, state)
        return tree.select(state.k < last_k, stepped, state) if max_iter % length else stepped

    state = loops.repeat(step, state, length)
    point = split._certify(state.last)
    now = Reading(point, job.gauge.measure(job.form, point), p.now.steps + allowed)
    no = jnp.asarray(False)
    return p._replace(now=now, state=state, factor=factor, restart=no, refactor=no)


def _fresh_state(job: Job, split: Split, point: Point) -> State:
    return job.method.init(split, split._lift(point))


def _zeros_like_result(make: Callable[[], PyTree]) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(make))
