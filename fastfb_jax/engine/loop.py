"""The solver's loop: a chunk of a method's steps, a check, and a decision."""

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.engine import monitor, restarts, termination
from fastfb_jax.engine.backtracking import backtrack
from fastfb_jax.engine.certificates import Evidence
from fastfb_jax.engine.check import check
from fastfb_jax.engine.newton import schedule
from fastfb_jax.engine.residuals import Residuals, measure
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import Checked, LoopState, SolverData
from fastfb_jax.linalg import operators
from fastfb_jax.methods.base import State
from fastfb_jax.problems.point import Point
from fastfb_jax.splittings.base import Split, Steps


def iterate(data: SolverData, point: Point, steps: Steps, status: jax.Array) -> LoopState:
    """Run from a point until the instance has a status."""
    form, zero, yes = data.form, jnp.int32(0), jnp.asarray(True)
    known = measure(form, data.scales, point) if data.backtracks else Residuals.unknown(form.dtype)
    # The first chunk factorises and starts the method, as any restart does, so that is compiled once.
    factor = loops.zeros_like_result(lambda: data.factor(steps))
    start = LoopState(
        status=status,
        iterations=zero,
        current=Checked(point, known),
        anchor=point,
        anchor_tangent=known.tangent,
        anchored_at=zero,
        method_state=loops.zeros_like_result(lambda: _started(data, data.split(steps, factor, point), point)),
        steps=steps,
        factor=factor,
        restart=yes,
        refactor=yes,
        next_newton=jnp.int32(schedule.first_attempt(data)),
        lowest=known.total,
        lowest_at=zero,
        certificate=jnp.zeros(sum(form.K.shape), form.dtype),
        seeking_feasibility=~yes,
        backtracks=zero if data.backtracks else None,
        steepest=operators.probe(point.size, form.dtype) if data.backtracks else None,
    )
    return loops.while_loop(lambda state: state.running, lambda state: _round(data, state), start)


def _round(data: SolverData, state: LoopState) -> LoopState:
    if not data.options.easy_only:
        data = data.replace(form=data.form.replace(q=jnp.where(state.seeking_feasibility, 0, data.form.q)))
    earlier, before = state, state.current
    state, point, budget = _chunk(data, state)
    state, evidence = check(data, state, point, budget)
    if data.monitor is not None:
        # A vectorised batch also steps its finished instances, whose results are thrown away.
        shown = state.iterations, state.current.residuals.total
        monitor.update(data.monitor, *(jnp.where(earlier.running, value, 0) for value in shown))
    state = termination.if_converged(data, state)
    due = restarts.is_due(state, before)
    state = state._replace(restart=state.restart | (due & data.options.restart))
    state = backtrack(data, state, before) if data.backtracks else termination.if_diverged(state, before)
    state = termination.if_proved_or_spent(data, restarts.begin_epoch(data, state, due), evidence)
    return _move_points(earlier, fuse(state, scalars_only=True), evidence)


def _move_points(earlier: LoopState, state: LoopState, evidence: Evidence) -> LoopState:
    """Carry out on the vectors what was decided on the scalars."""
    point = loops.select(state.status == Status.DIVERGED, earlier.current.point, state.current.point)
    # Far along a ray the terms would excuse any violation, so feasibility is sought from the origin.
    found_ray = state.seeking_feasibility & ~earlier.seeking_feasibility
    point = jax.tree.map(lambda v: jnp.where(found_ray, 0, v), point)
    point, anchor = fuse((point, loops.select(state.anchored_at == state.iterations, point, state.anchor)))
    keeps_ray = earlier.seeking_feasibility & (state.status != Status.INFEASIBLE)
    return state._replace(
        current=Checked(point, state.current.residuals),
        anchor=anchor,
        certificate=jnp.where(keeps_ray, state.certificate, evidence.directions),
    )


def _chunk(data: SolverData, state: LoopState) -> tuple[LoopState, Point, jax.Array]:
    factor, near = state.factor, state.current.point
    if factor is not None:
        factor = loops.when(state.refactor, lambda _: data.factor(state.steps), factor)
    split = data.split(state.steps, factor, near)
    method_state = loops.select(state.restart, _started(data, split, near), state.method_state)
    method, max_iter = data.method, data.options.max_iter
    if data.options.schedule_momentum:
        alpha, relaxation = restarts.scheduled_momentum(state.anchored_at.astype(data.form.dtype))
        method = method.replace(alpha=alpha, relaxation=relaxation)
    length = min(settings.CHUNK, max_iter)
    allowed = jnp.minimum(length, max_iter - state.iterations)
    state, last_k = state._replace(iterations=state.iterations + allowed), method_state.k + allowed
    metric, method_state, method, iterations, budget = fuse(
        (split.replace(form=None), method_state, method, state.iterations, schedule.budget(data, state))
    )
    split = metric.replace(form=split.form)

    def step(before: State) -> State:
        after = method.step(split, before)
        return loops.select(before.k < last_k, after, before) if max_iter % length else after

    method_state, no = loops.repeat(step, method_state, length), jnp.asarray(False)
    state = state._replace(
        iterations=iterations,
        method_state=method_state,
        factor=factor,
        restart=no,
        refactor=no,
    )
    return state, split.certify(method_state.last), budget


def _started(data: SolverData, split: Split, point: Point) -> State:
    return data.method.init(split, split.lift(point))
