"""The general loop. A round is a chunk of a method's steps, a check, and a decision.

A round may be speculative. Its point then goes to Newton steps unmeasured, and only a solution is kept. Such
are the rounds that identify the active set (see `reweighting`), and the one without a chunk that opens the
loop from a good start.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, platform, refill, settings
from fastfb_jax.base.fusion import as_carry, fuse
from fastfb_jax.compat import native
from fastfb_jax.engine import monitor, restarts, reweighting, termination
from fastfb_jax.engine.backtracking import backtrack
from fastfb_jax.engine.certificates import Evidence, is_possible
from fastfb_jax.engine.check import Request, check
from fastfb_jax.engine.newton import schedule, system
from fastfb_jax.engine.residuals import Residuals, measure
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import Checked, LoopState, Progress, SolverData
from fastfb_jax.linalg import operators, tree
from fastfb_jax.methods.base import State
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point
from fastfb_jax.splittings.base import Split, lipschitz_bounds

# A step that reads this many numbers gains more from a CPU's threads than it costs to dispatch its kernels.
THREADED_ENTRIES = 2**19


class Schedule(NamedTuple):
    """How one run of the loop begins and ends. Steps are counted from the start of the solve."""

    # A start with a lower residual goes straight to Newton steps, as does a solution rounded to float32.
    newton_below: Any = None
    identification: Any = None  # the steps in which ADMM is reweighted to identify the active set
    pause: Any = None  # the steps after which another stage has its turn
    attempts: Any = True  # whether Newton attempts follow the ordinary rounds

    @property
    def only_identifies(self) -> bool:
        return isinstance(self.pause, int) and self.pause == self.identification


def iterate(data: SolverData, begun: Progress, plan: Schedule) -> Progress:
    """Run until the instance has a status, or the schedule pauses."""
    form, yes, identifies = data.form, jnp.asarray(True), plan.identification is not None
    (point, residuals), steps = begun.current, begun.steps
    if identifies:
        data = data.replace(setup=reweighting.setup(data))
    elif data.setup.is_deferred:
        setup = data.splitting.setup(form.structure, data.setup.scaling, data.in_blocks)
        data = data.replace(setup=operators.for_blocks(setup) if data.in_blocks else setup)
        steps = steps._replace(lipschitz=lipschitz_bounds(form, setup, point.x).upper)
    if not plan.only_identifies:
        data = data.replace(scales=data.scales.with_squares(form))
    known = measure(form, data.scales, point) if data.backtracks else Residuals.unknown(form.dtype)
    newton_first, lowest, goal = None, known.total, data.tol
    if plan.newton_below is not None and schedule.has_newton_phase(data):
        newton_first = (residuals.total < plan.newton_below) | (residuals.lenient <= data.tol)
        goal = schedule.ideal(data) if identifies else goal
        lowest = jnp.where(newton_first, residuals.total, lowest) if data.options.interior else lowest
    # The first chunk factorises and starts the method, as any restart does, so that is compiled once.
    factor = loops.zeros_like_result(lambda: data.factor(steps))
    start = LoopState(
        status=begun.ended(residuals.total <= goal, Status.SOLVED).status,
        iterations=begun.iterations,
        current=Checked(point, known if data.backtracks else residuals),
        anchor=point,
        anchor_tangent=known.tangent,
        anchored_at=begun.iterations,
        contraction=jnp.zeros((), form.dtype),
        method_state=loops.zeros_like_result(lambda: _started(data, data.split(steps, factor, point), point)),
        steps=steps,
        factor=factor,
        restart=yes,
        refactor=yes,
        factors=jnp.ones_like(data.scales.units) if identifies else None,
        identification=jnp.int32(plan.identification) if identifies else None,
        newton_first=newton_first,
        next_newton=jnp.int32(jnp.where(plan.attempts, schedule.first_attempt(data), data.options.max_iter)),
        pause=None if plan.pause is None else jnp.int32(plan.pause),
        lowest=lowest,
        lowest_at=begun.iterations,
        certificate=begun.certificate,
        seeking_feasibility=begun.seeking_feasibility,
        backtracks=jnp.int32(0) if data.backtracks else None,
        steepest=operators.probe(point.size, form.dtype) if data.backtracks else None,
    )
    body = functools.partial(_round, plan.only_identifies)
    lanes, opening = data.lanes(), None
    if plan.only_identifies:
        # These few rounds are not worth a queue.
        lanes = lanes._replace(accelerator=None)
    elif isinstance(plan.identification, int):
        opening = functools.partial(_round, True)
    end = refill.while_loop(LoopState.proceeds, body, data, as_carry(start), lanes, opening)
    return begun._replace(**{name: getattr(end, name) for name in Progress._fields if name in end._fields})


def _round(only_identifies: bool, data: SolverData, earlier: LoopState) -> LoopState:
    if data.form.may_be_unbounded:
        data = data.replace(form=data.form.replace(q=jnp.where(earlier.seeking_feasibility, 0, data.form.q)))
    before = earlier.current
    if earlier.newton_first is None:
        stepped = _chunk(data, earlier)
    else:
        state = earlier._replace(newton_first=jnp.asarray(False))
        stepped = loops.when(~earlier.newton_first, functools.partial(_chunk, data), state)
    attempt = schedule.attempt(data, earlier, stepped.iterations)
    difference = tree.subtract(stepped.current.point, before.point)
    request = Request(*fuse((stepped.current, difference, attempt)), earlier.steps.primal_weight)
    found = check(data, request, only_identifies)
    monitor.update(data.monitor, earlier.running, stepped.iterations, found.residual)
    checked = termination.if_converged(data, stepped._replace(current=found.current))
    if only_identifies:
        return fuse(_begin_afresh(data, checked), scalars_only=True)
    next_newton = jnp.where(attempt.budget > 0, 2 * checked.iterations, checked.next_newton)
    state = checked._replace(restart=found.kept, next_newton=next_newton)
    state = _decide(data, state, before, found.evidence)
    if earlier.newton_first is not None or earlier.factors is not None:
        state = loops.select(attempt.speculative, _begin_afresh(data, checked), state)
    return _move_points(data, earlier, fuse(state, scalars_only=True), found.evidence)


def _decide(data: SolverData, state: LoopState, before: Checked, evidence: Evidence) -> LoopState:
    due = restarts.is_due(state, before)
    state = state._replace(restart=state.restart | (due & data.options.restart))
    state = backtrack(data, state, before) if data.backtracks else termination.if_diverged(state, before)
    return termination.if_proved_or_spent(data, restarts.begin_epoch(data, state, due), evidence)


def _begin_afresh(data: SolverData, state: LoopState) -> LoopState:
    """After a speculative round the loop goes on as if it started at this point, in the next metric."""
    yes, now, factors = jnp.asarray(True), state.iterations, reweighting.revised_factors(data, state)
    return state._replace(restart=yes, refactor=yes, anchored_at=now, lowest_at=now, factors=factors)


def _move_points(data: SolverData, earlier: LoopState, state: LoopState, evidence: Evidence) -> LoopState:
    """Carry out on the vectors what was decided on the scalars."""
    point = loops.select(state.status == Status.DIVERGED, earlier.current.point, state.current.point)
    certificate = evidence.directions if is_possible(data.form) else earlier.certificate
    if data.form.may_be_unbounded:
        # Far along a ray the terms would excuse any violation, so feasibility is sought from the origin.
        found_ray = state.seeking_feasibility & ~earlier.seeking_feasibility
        point = jax.tree.map(lambda v: jnp.where(found_ray, 0, v), point)
        keeps_ray = earlier.seeking_feasibility & (state.status != Status.INFEASIBLE)
        certificate = jnp.where(keeps_ray, earlier.certificate, certificate)
    point, anchor = fuse((point, loops.select(state.anchored_at == state.iterations, point, state.anchor)))
    return state._replace(
        current=Checked(point, state.current.residuals), anchor=anchor, certificate=certificate
    )


def _chunks_in_round(iterations: jax.Array) -> jax.Array:
    """About √(chunks so far), which balances the checks' cost against the steps taken beyond the solution."""
    return jnp.sqrt(iterations.astype(jnp.float32) / settings.CHUNK + 1).astype(jnp.int32)


def _threaded(form: Form) -> Any:
    return native.on_all_cores(platform.target() if system.entries(form) >= THREADED_ENTRIES else None)


def in_chunks(form: Form, step: Callable[[State], State], state: State, last_k: Any, length: int) -> State:
    """Whole chunks, up to step `last_k`. A GPU's host waits for the device only between two of them."""
    with _threaded(form):
        return loops.while_loop(lambda s: s.k < last_k, lambda s: loops.repeat(step, s, length), state)


def _chunk(data: SolverData, state: LoopState) -> LoopState:
    """The state after some steps, whose point is not yet measured."""
    data, factor, near = reweighting.in_metric(data, state), state.factor, state.current.point
    if factor is not None:
        factor = loops.when(state.refactor, lambda _: data.factor(state.steps), factor)
    split = data.split(state.steps, factor, near)
    method_state = loops.select(state.restart, _started(data, split, near), state.method_state)
    method, max_iter = data.method._for_epoch(state.contraction), data.options.max_iter
    length = min(settings.CHUNK, max_iter)
    count = _chunks_in_round(state.iterations) if data.checks_seldom else 1
    allowed = jnp.minimum(count * length, max_iter - state.iterations)
    last_k = method_state.k + allowed
    metric, method_state, method, iterations = fuse(
        (split.replace(form=None), method_state, method, state.iterations + allowed)
    )
    split = metric.replace(form=split.form)

    def step(before: State) -> State:
        after = method.step(split, before)
        return loops.select(before.k < last_k, after, before) if max_iter % length else after

    if data.checks_seldom:
        method_state = in_chunks(data.form, step, method_state, last_k, length)
    else:
        with _threaded(data.form) if data.backtracks else contextlib.nullcontext():
            method_state = loops.repeat(step, method_state, length)
    return state._replace(
        iterations=iterations,
        current=Checked(split.certify(method_state.last), Residuals.unknown(data.form.dtype)),
        method_state=method_state,
        factor=factor,
        refactor=jnp.asarray(False),
    )


def _started(data: SolverData, split: Split, point: Point) -> State:
    return data.method.init(split, split.lift(point))
