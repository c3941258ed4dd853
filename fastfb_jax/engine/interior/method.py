"""An interior-point run. Each turn takes a step, judges the prox of its end, and lets `course` decide.

An auxiliary problem is the problem itself, at a scale at which some data are lost. With huge multipliers that
is the objective, and the proximal term of the rows, held at the origin, then prices their violation. With a
huge x only the recession cone is left, onto which Newton steps project it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, refill, settings
from fastfb_jax.base.fusion import as_carry, fuse
from fastfb_jax.engine import monitor
from fastfb_jax.engine.certificates import Evidence, examine, is_possible
from fastfb_jax.engine.interior import course as courses
from fastfb_jax.engine.interior.barriers import barriers
from fastfb_jax.engine.interior.cones import Pair
from fastfb_jax.engine.interior.course import LEAST_VIOLATION, NEAREST_RAY, SOLUTION, Course
from fastfb_jax.engine.interior.finish import Nearest, steps_at
from fastfb_jax.engine.interior.lines import Lines, Proximal
from fastfb_jax.engine.interior.step import Step, step
from fastfb_jax.engine.newton import schedule
from fastfb_jax.engine.newton.phase import LEAST_REGULARISATION, Shared
from fastfb_jax.engine.residuals import Residuals, judge
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import RUNNING, Checked, Progress, SolverData
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.point import Point, join

# The ε that prices a violation, and the factor on the scale of an auxiliary problem.
AUXILIARY_REGULARISATION = settings.ByPrecision(1e-4, 1e-2)
AUXILIARY_SCALE = settings.ByPrecision(1e30, 1e10)
# Few problems that are solved at all take half as many steps.
MOST_STEPS = 250
# Residuals can be this many times the relative gap.
RESIDUAL_OVER_GAP = 1e3
# Whether the objective is tiny or zero shows only once it is this many times the gap.
GAP_MARGIN = 1e6


class _State(NamedTuple):
    course: Course
    point: Point  # with u = Kx − b, and multipliers that are no subgradients
    pairs: list[Pair]
    target: Point  # of the last step of either kind
    weight: jax.Array  # dual size over primal size
    cost: jax.Array  # as `steps_at` takes it
    steps: jax.Array  # for the next step
    iterate_steps: jax.Array | None  # those of `point`, where Newton steps have their own
    lines: Lines
    best: Checked
    best_steps: jax.Array | None
    certificate: jax.Array


class _Judged(NamedTuple):
    at: Checked
    imbalance: jax.Array
    evidence: Evidence
    lines: Lines


def iterate(data: SolverData, start: Progress, warm: bool = False) -> Progress:
    """With a status, or else with the best point. From a `warm` start, Newton steps come first."""
    data = data.replace(scales=data.scales.with_squares(data.form))
    form, scales, seeking = data.form, data.scales, start.seeking_feasibility
    point, residuals = start.current
    start = start.ended(~seeking & (residuals.total <= data.tol), Status.SOLVED)
    problem = jnp.where(seeking, LEAST_VIOLATION, SOLUTION).astype(jnp.int32)
    origin, pairs, weight = _start(data, problem)
    target, steps, newton = origin, scales.steps(weight), jnp.asarray(False)
    if warm:
        target, newton = form.point(form.image(point.x), point.multipliers), residuals.total < jnp.inf
        steps = jnp.where(newton, steps_at(form, scales, target, start.steps.primal_weight), steps)

    def lines() -> Lines:
        return Nearest(form, target, steps).lines()

    state = _State(
        course=Course.first(
            form.dtype,
            status=start.ended(start.iterations >= data.options.max_iter, Status.MAX_ITER).status,
            iterations=start.iterations,
            problem=problem,
            has_ray=seeking,
            newton=jnp.where(newton, courses.WARM_STEPS, 0).astype(jnp.int32),
            last=residuals.total,
        ),
        point=origin,
        pairs=pairs,
        target=target,
        weight=weight,
        cost=jnp.full_like(weight, jnp.inf),
        steps=steps,
        iterate_steps=scales.steps(weight) if form.scalable else None,
        lines=lines() if warm else loops.zeros_like_result(lines),
        best=start.current,
        best_steps=steps if form.scalable else None,
        certificate=start.certificate,
    )
    # The instances take about equally many steps, so an accelerator parts them only to save memory.
    lanes = data.lanes()
    lanes = lanes._replace(accelerator=None) if schedule.is_cheap(data) else lanes
    constants = data, Shared.of(data), jnp.minimum(start.iterations + MOST_STEPS, data.options.max_iter)
    end = refill.while_loop(lambda s: s.course.status == RUNNING, _turn, constants, as_carry(state), lanes)
    return start._replace(
        status=jnp.where(start.running & (end.course.status == Status.MAX_ITER), RUNNING, end.course.status),
        iterations=end.course.iterations,
        current=end.best,
        certificate=end.certificate,
        seeking_feasibility=end.course.has_ray,
        prox_steps=end.best_steps,
    )


def handed_over(data: SolverData, start: Progress, end: Progress) -> Progress:
    """For the general loop, which takes a point near the solution, and seeks feasibility from the origin."""
    far = end.running & ~(end.current.residuals.total < settings.NEAR_SOLUTION)
    at_origin = Checked(jax.tree.map(jnp.zeros_like, start.current.point), Residuals.unknown(data.form.dtype))
    current = loops.select(far & (end.iterations < data.options.max_iter), start.current, end.current)
    if end.prox_steps is not None:
        plain = data.scales.steps(data.scales.primal_weight)
        end = end._replace(prox_steps=jnp.where(far, plain, end.prox_steps))
    return end._replace(current=loops.select(end.running & end.seeking_feasibility, at_origin, current))


def _start(data: SolverData, problem: jax.Array) -> tuple[Point, list[Pair], jax.Array]:
    """The origin, the pairs there, and the ratio of dual to primal size."""
    form, scales, primal = data.form, data.scales, data.scales.primal_floor
    dual = jnp.maximum(scales.dual_floor, scales.curvature * primal)
    origin = form.point(join(jnp.zeros_like(form.q), -form.b), jnp.zeros_like(scales.units))
    atoms = barriers(form, origin)
    # A logarithm pushes with its weight over its argument, whatever the other terms are.
    for weight in (atom.set.weight for atom in atoms if atom.set.weight is not None):
        dual = jnp.maximum(dual, jnp.max(weight) / primal)
    dual = dual * jnp.where(problem == LEAST_VIOLATION, AUXILIARY_SCALE(form.dtype), 1)
    return origin, [atom.start(scales.units, primal, dual) for atom in atoms], dual / primal


def _stepped(data: SolverData, shared: Shared, state: _State, point: Point) -> Step:
    form, course, sigma = data.form, state.course, data.form.split(state.steps)[1]
    on_rows = (course.problem == LEAST_VIOLATION).astype(form.dtype) * AUXILIARY_REGULARISATION(form.dtype)
    force = form.gradient(point.x) + point.mu + form.K.adjoint(point.dual)
    point = Point.of(point.x, point.mu, point.u - on_rows * sigma * point.dual, point.dual)
    newton = course.newton > 0
    # At a degenerate solution the iterates' ε would let rounding move a Newton step far along the face.
    finishing = newton & ~course.auxiliary
    epsilon = jnp.maximum(course.regularisation, jnp.where(finishing, LEAST_REGULARISATION(form.dtype), 0))
    proximal = Proximal(state.steps, epsilon, jnp.maximum(on_rows, epsilon))
    return step(data, shared, point, force, state.pairs, proximal, state.lines, newton, course.attempted)


def _judged(
    data: SolverData, state: _State, points: tuple[Point, Point], steps: jax.Array, closing: jax.Array
) -> _Judged:
    """The end of a step between two points. While it is `closing` the gap, it shows no certificate."""
    point, target = points
    form, scales, auxiliary, best = data.form, data.scales, state.course.auxiliary, state.best.residuals
    nearest = Nearest(form, target, steps)
    *_, imbalance, residuals = judge(form, scales, nearest.point)
    (imbalance, residuals), evidence = fuse((imbalance, residuals)), Evidence.none(form)

    def examined(_: Evidence) -> Evidence:
        direction, size = loops.select(auxiliary, target, tree.subtract(target, point)), residuals.primal_size
        diverged = ~auxiliary & courses.has_diverged(data, state.course, size)
        size = jnp.where(diverged, scales.primal_floor, size)
        # Along a huge x, the forces are all rounding.
        duals = loops.select(state.course.problem == NEAREST_RAY, best, residuals)
        sized = residuals._replace(primal_size=size, dual=duals.dual, dual_size=duals.dual_size)
        return fuse(examine(form, scales, nearest.point, sized, direction))

    if is_possible(form):
        gains = ~auxiliary & (residuals.total < settings.PROGRESS * best.total)
        wanted = auxiliary | ~closing | (residuals.lenient <= data.tol)
        evidence = loops.when_dear(wanted & ~gains & (best.total > data.tol), examined, evidence)
    return _Judged(Checked(nearest.point, residuals), imbalance, evidence, nearest.lines())


def _turn(constants: tuple[SolverData, Shared, jax.Array], state: _State) -> _State:
    (data, shared, last_step), before = constants, state.course
    form, scales, newton = data.form, data.scales, before.newton > 0
    point = loops.select(newton, state.target, state.point)
    found = _stepped(data, shared, state, point)
    target = form.point(form.image(point.x + found.dx), point.multipliers + found.dw)
    target = loops.select(found.sound, target, point)
    if form.may_be_unbounded:
        far = form.point(form.image(AUXILIARY_SCALE(form.dtype) * point.x), point.multipliers)
        target = loops.select((before.problem == NEAREST_RAY) & ~newton, far, target)
    # The terms of the objective. Those of a barrier add up to its weight.
    barred = [jnp.where(form.barred, target.primal * target.multipliers, 0)] if form.barred.any() else []
    (work,) = tally(sums=[jnp.abs(join(target.x * form.gradient(target.x), *barred))])
    cost = jnp.where(newton | ~found.sound, state.cost, work + GAP_MARGIN * found.gap)
    gap = found.gap / jnp.maximum(work, scales.typical_primal * scales.typical_dual)
    cost, gap, closing = fuse((cost, gap, ~newton & (found.gap < settings.PROGRESS * found.last_gap)))
    steps = jnp.where(before.auxiliary, state.steps, steps_at(form, scales, target, state.weight, cost))
    if form.scalable:
        # Their prox costs as much as a step, which is wasted while the gap is large and falling.
        early = closing & (gap > jnp.maximum(settings.NEAR_SOLUTION, 100 * data.tol))
        due = ~early | before.auxiliary | (before.iterations + 1 >= last_step)
        unknown = Checked(target, Residuals.unknown(form.dtype))
        skipped = _Judged(unknown, jnp.ones_like(gap), Evidence.none(form), state.lines)
        judged = loops.when(due, lambda _: _judged(data, state, (point, target), steps, closing), skipped)
    else:
        judged = _judged(data, state, (point, target), steps, closing)
    (trial, residuals), best, evidence = judged.at, state.best.residuals, judged.evidence
    course, better = courses.advanced(
        data, before, found, RESIDUAL_OVER_GAP * gap, residuals, judged.imbalance, best, evidence, last_step
    )
    weight = jnp.sqrt(residuals.size_ratio(scales) * scales.typical_dual / scales.typical_primal)
    course, weight, best, better, proof, restarts, moves = fuse(
        (
            course,
            jnp.where(newton | ~(residuals.total < jnp.inf), state.weight, course.balance * weight),
            loops.select(better, residuals, best),
            better,
            evidence.infeasible | (course.has_ray & ~before.has_ray),
            (course.problem == LEAST_VIOLATION) & (before.problem != LEAST_VIOLATION),
            found.sound & ~newton,
        )
    )
    monitor.update(data.monitor, before.status == RUNNING, course.iterations, best.total)
    origin, first_pairs, first_weight = _start(data, jnp.int32(LEAST_VIOLATION))
    moved = loops.select(moves, (target, found.pairs), (state.point, state.pairs))
    point, pairs = loops.select(restarts, (origin, first_pairs), moved)
    next_steps, iterate_steps = jnp.where(restarts, scales.steps(first_weight), steps), state.iterate_steps
    if iterate_steps is not None:
        iterate_steps = jnp.where(newton & ~restarts, iterate_steps, next_steps)
        next_steps = jnp.where(course.newton > 0, next_steps, iterate_steps)
    return _State(
        course=course,
        point=point,
        pairs=pairs,
        target=target,
        weight=weight,
        cost=cost,
        steps=next_steps,
        iterate_steps=iterate_steps,
        lines=judged.lines,
        best=Checked(loops.select(better, trial, state.best.point), best),
        best_steps=None if state.best_steps is None else jnp.where(better, steps, state.best_steps),
        certificate=jnp.where(proof, evidence.directions, state.certificate),
    )
