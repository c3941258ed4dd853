"""The active-set algorithm: proximal steps on the exact resolvent, each judged by the common stopping rule.

A step also refines the last one, since it starts from the true residuals. Where that gains little, the next
has a smaller ε, a new factor, and a finer test of dependence. Where a step shows a ray, or rows that conflict
far from the origin, the objective is dropped until feasibility is decided.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.engine import monitor
from fastfb_jax.engine.certificates import Evidence, examine
from fastfb_jax.engine.residuals import Residuals, measure
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.start import Start
from fastfb_jax.engine.state import RUNNING, Checked, Progress, SolverData, first_ending
from fastfb_jax.linalg.basis import Basis
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.methods.base import Method, State
from fastfb_jax.problems.point import join
from fastfb_jax.splittings.base import Split, Steps
from fastfb_jax.splittings.exact import (
    REGULARISATION,
    SLACK,
    ExactResolvent,
    ExactSplit,
    Factor,
    Hessian,
    Resolvent,
    Shared,
    exact_units,
)
from fastfb_jax.splittings.pivots import ActiveSet, Subproblem

# A step is slow if it leaves more than this share of the residual.
_SLOW = 0.1
# The least ε, as a share of the first. Below it the rounding of the gradient would move x.
_LEAST_REGULARISATION = 1e-8
# Rows at a smaller angle are dependent to working precision.
_FINEST_ANGLE = settings.ByPrecision(1e-11, 2e-6)
# So many steps in a row may bring no progress. Along a flat direction, x may have far to go.
_IDLE_STEPS = 40
_REFINING_STEPS = 8


class ProximalPoint(Method):
    """z_{k+1} = J(z_k). Momentum has nothing to gain on steps this long."""

    def step(self, split: Split, state: State) -> State:
        last = split.evaluate(state.z, None)
        return state.advance(last.z, last)


class _Schedule(NamedTuple):
    """What is adapted between two steps."""

    regularisation: jax.Array  # the ε that is asked of the next factor
    angle: jax.Array
    refactor: jax.Array
    idle: jax.Array
    last: jax.Array  # residual
    lowest: jax.Array  # since the objective was dropped or taken up again
    size: jax.Array  # of the smallest point so far
    violation: jax.Array  # the least so far
    seeking_feasibility: jax.Array
    has_ray: jax.Array


class _State(NamedTuple):
    status: jax.Array
    iterations: jax.Array
    x: jax.Array
    active: ActiveSet
    shift: jax.Array
    best: Checked
    certificate: jax.Array
    schedule: _Schedule


class _Constants(NamedTuple):
    data: SolverData
    problem: Subproblem
    hessian: Hessian
    curvature: jax.Array | None  # of F
    units: jax.Array
    first: jax.Array  # ε


def iterate(data: SolverData, shared: Shared, start: Start, status: jax.Array) -> tuple[Progress, Basis]:
    """The end of the run, and its last factor in the user's units. `INVALID_INPUT` means an indefinite P."""
    data = data.replace(scales=data.scales.with_squares(data.form))
    form, scales, units, no = data.form, data.scales, exact_units(data.setup.scaling), jnp.asarray(False)
    problem, curvature = ExactResolvent().subproblem(form, data.setup.scaling, shared.hessian.matrix)
    first = REGULARISATION(form.dtype) * jnp.maximum(
        scales.curvature, scales.dual_floor / scales.primal_floor
    )
    constants = _Constants(data, problem, shared.hessian.replace(matrix=problem.H), curvature, units, first)
    factor, refactor = shared.factor or Factor(Basis.empty(problem.H, len(units)), first, first), ~no
    if shared.factor is not None and curvature is None:
        # The bounds may have changed since the shared factor took in the equalities.
        lower, upper, left, _, right = problem.pieces
        equal = (lower == upper) & (left == -jnp.inf) & (right == jnp.inf)
        refactor = jnp.any((factor.basis.slots >= 0) & ~equal) | ~factor.serves(first)
    y, unknown = _first_multipliers(constants, start), Residuals.unknown(form.dtype)
    kinks = jnp.zeros_like(start.x) if shared.factor is None else factor.basis.by_slot(problem.pieces.lower)
    inf = unknown.total
    state = _State(
        status=status,
        iterations=jnp.int32(1) if start.warm is None else jnp.int32(~start.warm),
        x=start.x,
        active=ActiveSet(factor.basis, y, kinks),
        shift=factor.shift,
        best=Checked(form.point(jnp.zeros_like(y), jnp.zeros_like(y)), unknown),
        certificate=jnp.zeros_like(y),
        schedule=_Schedule(first, problem.angle, refactor, jnp.int32(0), inf, inf, inf, inf, no, no),
    )
    end = loops.while_loop(lambda state: state.status == RUNNING, functools.partial(_step, constants), state)
    progress = Progress(
        status=end.status,
        iterations=jnp.where(status == RUNNING, end.iterations, 0),
        current=end.best,
        steps=Steps(primal_weight=scales.primal_weight, lipschitz=jnp.zeros((), form.dtype)),
        certificate=end.certificate,
        seeking_feasibility=end.schedule.has_ray,
    )
    return progress, end.active.basis.in_units(units)


def handed_over(data: SolverData, end: Progress, undecided: jax.Array) -> Progress:
    """For the general loop, which seeks feasibility from the origin."""
    point = jax.tree.map(lambda v: jnp.where(undecided & end.seeking_feasibility, 0, v), end.current.point)
    residuals = loops.select(
        undecided & end.seeking_feasibility, Residuals.unknown(data.form.dtype), end.current.residuals
    )
    return end._replace(status=jnp.where(undecided, RUNNING, end.status), current=Checked(point, residuals))


def _first_multipliers(constants: _Constants, start: Start) -> jax.Array:
    """Those of a warm start name its active set, which enters first."""
    form, units, given = constants.data.form, constants.units, constants.problem.pieces
    if start.warm is None:
        return given.middle
    assert start.dual is not None
    z, y = form.image(start.x), join(-form.gradient(start.x) - form.K.adjoint(start.dual), start.dual)
    y = units * (y if constants.curvature is None else y - constants.curvature * z)
    # A solution does not hold μ, but its x lies exactly on the kinks.
    z = jnp.where(given.left == -jnp.inf, jnp.maximum(z / units, given.lower), z / units)
    least, most = given.slopes_at(jnp.where(given.right == jnp.inf, jnp.minimum(z, given.upper), z))
    is_x = jnp.arange(len(y)) < len(start.x)
    y = jnp.clip(y, jnp.where(is_x, least, given.left), jnp.where(is_x, most, given.right))
    return jnp.where(start.warm, y, given.middle)


def _step(constants: _Constants, state: _State) -> _State:
    data, problem, hessian, curvature, units, first = constants
    scales, schedule, tol, finest = data.scales, state.schedule, data.tol, _FINEST_ANGLE(data.form.dtype)
    form = data.form.replace(q=jnp.where(schedule.seeking_feasibility, 0, data.form.q))

    def factorised(old: tuple[ActiveSet, jax.Array]) -> tuple[ActiveSet, jax.Array]:
        wanted = schedule.regularisation
        factor = Factor.of(
            hessian,
            len(units),
            wanted,
            jnp.where(data.form.has_curvature or curvature is not None, 0, wanted),
        )
        return ActiveSet(factor.basis, old[0].y, jnp.zeros_like(old[0].kinks)), factor.shift

    active, shift = loops.when(schedule.refactor, factorised, (state.active, state.shift))
    split = ExactSplit(
        form=form,
        problem=problem._replace(shift=shift, angle=schedule.angle),
        curvature=curvature,
        units=units,
        active=active,
        most_pivots=data.options.max_iter - state.iterations,
    )
    method = ProximalPoint()
    resolvent = method.step(split, method.init(split, state.x)).last
    assert isinstance(resolvent, Resolvent)
    point, found = split.certify(resolvent), resolvent.found
    residuals = fuse(measure(form, scales, point))

    # A small residual alone would accept a point in a valley that is flatter than ε.
    typical = scales.typical_primal * form.split(scales.units)[0]
    settled = tally(peaks=[(point.x - state.x) / jnp.maximum(jnp.abs(point.x), typical)])[0] <= tol
    if form.dtype == jnp.float64:
        settled |= ((shift == 0) & (schedule.regularisation == first)) | (schedule.idle > 1)
    else:
        # Residuals within rounding show no progress, while refinement still brings it.
        settled |= schedule.idle > _REFINING_STEPS
    solved = (residuals.total <= tol) & settled & ~schedule.seeking_feasibility

    size = jnp.fmin(residuals.primal_size, schedule.size)
    violation = jnp.fmin(residuals.primal, schedule.violation)

    def examined(_: Evidence) -> Evidence:
        difference = form.point(join(point.x - state.x, jnp.zeros_like(form.b)), split.conflict(found, point))
        # Nearly parallel rows lead far away. A proof that is exact to working precision need not reach there.
        near = residuals._replace(
            primal=violation,
            primal_size=jnp.where(schedule.angle > finest, residuals.primal_size, size),
        )
        return fuse(examine(form, scales, point, near, difference))

    evidence = loops.when(~solved, examined, Evidence.none(form))
    iterations = state.iterations + found.changes
    monitor.update(data.monitor, state.status == RUNNING, iterations, residuals.total)

    seeking, best = schedule.seeking_feasibility, state.best.residuals
    feasible = seeking & (residuals.primal <= tol)
    forgiven = evidence.explained_by_rounding & (residuals.lenient <= tol) & ~seeking
    progress = residuals.total < settings.PROGRESS * schedule.lowest
    idle = jnp.where(progress, 0, schedule.idle + 1)
    spent = (idle >= _IDLE_STEPS) | (iterations >= data.options.max_iter)
    kept = ~seeking & (solved | forgiven | (residuals.total < best.total))
    endings = {
        Status.INVALID_INPUT: shift == jnp.inf,
        Status.INFEASIBLE: evidence.infeasible,
        Status.SOLVED: solved | forgiven | (spent & (best.total <= tol)),
        Status.UNBOUNDED: feasible & schedule.has_ray,
        Status.MAX_ITER: spent,
    }
    status = first_ending(endings)

    has_ray = schedule.has_ray | (evidence.unbounded & ~seeking)
    seeks = ~seeking & (has_ray | (found.blocked & (schedule.angle > finest)))
    slow = ~(residuals.total < _SLOW * schedule.last) & ~seeks
    smaller = jnp.maximum(schedule.regularisation / SLACK, _LEAST_REGULARISATION * first)
    schedule = _Schedule(
        regularisation=jnp.where(slow & ~seeking, smaller, schedule.regularisation),
        angle=jnp.where(slow | seeking, finest, schedule.angle),
        refactor=slow | seeks | feasible,
        idle=jnp.where(seeks, 0, idle),
        last=jnp.where(seeks | feasible, jnp.inf, residuals.total),
        lowest=jnp.where(seeks | feasible, jnp.inf, jnp.where(progress, residuals.total, schedule.lowest)),
        size=size,
        violation=violation,
        seeking_feasibility=seeks | (seeking & ~feasible),
        has_ray=has_ray,
    )
    # Far along a ray the terms would excuse any violation, so feasibility is sought from the origin.
    afresh = seeks | ~jnp.isfinite(residuals.total)
    proof = evidence.infeasible | (has_ray & ~state.schedule.has_ray)
    best = loops.select(kept, residuals, best)
    status, iterations, schedule, best, kept, afresh, proof = fuse(
        (status, iterations, schedule, best, kept, afresh, proof)
    )
    return _State(
        status=status,
        iterations=iterations,
        x=jnp.where(afresh, 0, resolvent.z),
        active=found.active._replace(y=jnp.where(afresh, problem.pieces.middle, found.active.y)),
        shift=shift,
        best=Checked(loops.select(kept, point, state.best.point), best),
        certificate=jnp.where(proof, evidence.directions, state.certificate),
        schedule=schedule,
    )
