"""The solver's loop: a chunk of a method's steps, a check, and a decision."""

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, refill, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.engine import monitor, restarts, termination
from fastfb_jax.engine.backtracking import backtrack
from fastfb_jax.engine.certificates import Evidence
from fastfb_jax.engine.check import check
from fastfb_jax.engine.interior.choice import polishes_first_pass
from fastfb_jax.engine.newton import schedule
from fastfb_jax.engine.residuals import Residuals, measure
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import Checked, LoopState, Progress, SolverData
from fastfb_jax.linalg import operators
from fastfb_jax.methods.base import State
from fastfb_jax.problems.point import Point
from fastfb_jax.splittings.base import Split


def iterate(data: SolverData, begun: Progress, warm: bool, pause: jax.Array | None) -> Progress:
    """Run until the instance has a status, or has taken `pause` steps."""
    form, zero, yes = data.form, jnp.int32(0), jnp.asarray(True)
    data = data.replace(scales=data.scales.with_squares(form))
    point, steps = begun.current.point, begun.steps
    known = measure(form, data.scales, point) if data.backtracks else Residuals.unknown(form.dtype)
    # The first chunk factorises and starts the method, as any restart does, so that is compiled once.
    factor = loops.zeros_like_result(lambda: data.factor(steps))
    # A solution that was rounded to float32 lacks only digits, which a Newton step restores.
    rounded = warm and form.structure.widened and schedule.has_newton_phase(data)
    stepless = begun.current.residuals.lenient <= data.tol if rounded else None
    next_newton, lowest = jnp.int32(schedule.first_attempt(data)), known.total
    if data.options.interior and schedule.has_newton_phase(data):
        # An interior point near the solution also goes straight to the Newton steps.
        last, total = pause is None or pause >= data.options.max_iter, begun.current.residuals.total
        near = last & (total < settings.NEAR_SOLUTION)
        stepless, lowest = near if stepless is None else stepless | near, jnp.where(near, total, lowest)
        if not polishes_first_pass(form):
            next_newton = jnp.where(last, next_newton, data.options.max_iter)
    start = LoopState(
        status=begun.status,
        iterations=begun.iterations,
        current=Checked(point, known),
        anchor=point,
        anchor_tangent=known.tangent,
        anchored_at=begun.iterations,
        contraction=jnp.zeros((), form.dtype),
        method_state=loops.zeros_like_result(lambda: _started(data, data.split(steps, factor, point), point)),
        steps=steps,
        factor=factor,
        restart=yes,
        refactor=yes,
        stepless=stepless,
        next_newton=next_newton,
        pause=pause,
        lowest=lowest,
        lowest_at=begun.iterations,
        certificate=begun.certificate,
        seeking_feasibility=begun.seeking_feasibility,
        backtracks=zero if data.backtracks else None,
        steepest=operators.probe(point.size, form.dtype) if data.backtracks else None,
    )
    end = refill.while_loop(LoopState.proceeds, _round, data, start, data.lanes(opening=False))
    return Progress(**{name: getattr(end, name) for name in Progress._fields})


def _round(data: SolverData, state: LoopState) -> LoopState:
    data = data.replace(form=data.form.replace(q=jnp.where(state.seeking_feasibility, 0, data.form.q)))
    earlier, before = state, state.current
    if state.stepless is None:
        state, point, budget = _chunk(data, state)
    else:
        skipped = state._replace(stepless=jnp.asarray(False))
        only_newton = skipped, before.point, jnp.int32(settings.ACTIVE_SET_STEPS)
        state, point, budget = loops.when(~state.stepless, lambda _: _chunk(data, skipped), only_newton)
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
    if earlier.stepless is not None:
        # If the Newton steps fail, the loop begins as if they had not been tried.
        state = loops.select(earlier.stepless & state.running, skipped, state)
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
    method, max_iter = data.method._for_epoch(state.contraction), data.options.max_iter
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
