"""The course of an interior-point run.

Its iterates have no exact subgradients, so the prox of each is what the stopping rule judges. The first step
is a full affine one, which only shows how large the solution is. The run then starts on the central path at
that size. What it leaves unsolved goes on in the general loop.
"""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, refill, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import Struct
from fastfb_jax.engine import monitor
from fastfb_jax.engine.certificates import Evidence, examine
from fastfb_jax.engine.interior.step import Iterate, Step, barriers, step
from fastfb_jax.engine.newton import schedule
from fastfb_jax.engine.newton.phase import Shared
from fastfb_jax.engine.residuals import Residuals, judge
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import Checked, Progress, SolverData
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.point import Point

# The steps of the prox that is judged stay within this factor of their guess.
BALANCE_RANGE = 100
# Few problems that these steps solve at all take half as many.
INTERIOR_STEPS = 150
# A step is idle if it is shorter than this, and does not gain.
SHORT_STEP = 0.01
# After so many in a row, a run that is not near the solution starts again, and after the second it ends.
JAMMED_STEPS = 3
IDLE_STEPS = 10
STARTS = 4
# ε at first, and its range. It falls after few solves, rises after many, and rises more after a failure.
INTERIOR_REGULARISATION = settings.ByPrecision(1e-10, 1e-5)
INTERIOR_REGULARISATION_RANGE = (settings.ByPrecision(1e-14, 1e-7), settings.ByPrecision(1e-9, 1e-4))
FEW_AND_MANY_SOLVES = (1, 4)
REGULARISATION_CHANGE = 3
FAILED_FACTOR_RISE = 100


class _State(Struct):
    proceed: jax.Array
    taken: jax.Array
    idle: jax.Array  # steps since the last that gained or was long
    starts: jax.Array
    started_at: jax.Array  # the number of steps before the last affine one
    iterate: Iterate
    primal_weight: jax.Array
    regularisation: jax.Array
    balance: jax.Array  # a factor on the steps of the prox
    best: Checked
    evidence: Evidence


def iterate(data: SolverData, start: Progress) -> Progress:
    """With a status, or else with the point from which the general loop should go on."""
    form, zero = data.form, jnp.int32(0)
    data = data.replace(scales=data.scales.with_squares(form))
    origin = form.point(form.image(jnp.zeros_like(form.q)), jnp.zeros_like(data.scales.units))
    pairs = loops.zeros_like_result(lambda: _centred(data, origin, True)[0].pairs)
    state = _State(
        proceed=start.running & ~start.seeking_feasibility & (_steps_left(data, start.iterations) > 0),
        taken=zero,
        idle=zero,
        starts=zero + 1,
        started_at=zero,
        iterate=Iterate(origin, pairs),
        primal_weight=data.scales.primal_weight,
        regularisation=jnp.asarray(INTERIOR_REGULARISATION(form.dtype), form.dtype),
        balance=jnp.ones((), form.dtype),
        best=start.current,
        evidence=Evidence.none(form),
    )
    # The instances take about equally many steps, so an accelerator parts them only to save memory.
    lanes = data.lanes()
    lanes = lanes._replace(accelerator=None) if schedule.is_cheap(data) else lanes
    constants = data, Shared.of(data), start.iterations
    end = refill.while_loop(lambda state: state.proceed, _turn, constants, state, lanes)
    residuals, evidence = end.best.residuals, end.evidence
    found = start._replace(
        iterations=start.iterations + end.taken,
        current=loops.select(
            (residuals.total < settings.NEAR_SOLUTION) | (residuals.total <= data.tol),
            end.best,
            start.current,
        ),
        certificate=jnp.where(
            evidence.infeasible | evidence.unbounded, evidence.directions, start.certificate
        ),
    )
    found = found.ended(start.running & (residuals.total <= data.tol), Status.SOLVED)
    found = found.ended(evidence.infeasible, Status.INFEASIBLE)
    # As in the general loop, a ray leaves feasibility to be shown, from the origin.
    seeking = found.running & evidence.unbounded
    at_origin = Checked(jax.tree.map(jnp.zeros_like, origin), Residuals.unknown(form.dtype))
    return found._replace(
        current=loops.select(seeking, at_origin, found.current),
        seeking_feasibility=seeking | start.seeking_feasibility,
    )


def _steps_left(data: SolverData, before: jax.Array) -> jax.Array:
    """The general loop keeps a chunk, so that it reports on a solve that runs out of steps."""
    return jnp.minimum(INTERIOR_STEPS, data.options.max_iter - settings.CHUNK - before)


def _centred(data: SolverData, point: Point, first: Any) -> tuple[Iterate, jax.Array]:
    """On the central path, where slacks and multipliers are as large as the point's; and their ratio."""
    scales = data.scales
    primal, dual = tally(peaks=[point.primal / scales.units, point.multipliers * scales.units])
    primal, dual = jnp.maximum(primal, scales.primal_floor), jnp.maximum(dual, scales.dual_floor)
    # Where the constraints have no interior, multipliers never come down from a start that is too large.
    gradient = jnp.maximum(scales.dual_floor, scales.curvature * primal)
    dual = jnp.where(first, jnp.sqrt(dual * jnp.minimum(dual, gradient)), dual)
    found = barriers(data.form, point, scales.steps(dual / primal))
    return Iterate(point, [barrier.centred(primal * dual) for barrier in found]), dual / primal


def _turn(constants: tuple[SolverData, Shared, jax.Array], state: _State) -> _State:
    (data, shared, before), best = constants, state.best.residuals
    form, scales, taken, age = data.form, data.scales, state.taken + 1, state.taken - state.started_at
    iterate, weight = loops.when(
        age < 2,
        lambda _: _centred(data, state.iterate.point, state.starts == 1),
        (state.iterate, state.primal_weight),
    )
    found = step(data, shared, iterate, scales.steps(weight), state.regularisation, age == 0)
    point = found.iterate.point
    weight = jnp.sqrt(weight * scales.typical_dual / scales.typical_primal)
    steps = state.balance * scales.steps(weight)
    trial = form.certified(point.primal + steps * point.multipliers, steps)
    *_, imbalance, residuals = judge(form, scales, trial)
    gains = residuals.total < settings.PROGRESS * best.total
    evidence = loops.when(
        found.sound & ~gains & (best.total > data.tol),
        lambda _: fuse(examine(form, scales, trial, residuals, tree.subtract(point, iterate.point))),
        state.evidence,
    )
    lowest = jnp.minimum(residuals.total, best.total)
    # Far from the solution, relative residuals say little, and the length of a step says more.
    resolved = found.gap > jnp.finfo(form.dtype).eps * residuals.primal_size * residuals.dual_size
    idle = jnp.where(gains | (found.sound & (found.length > SHORT_STEP) & resolved), 0, state.idle + 1)
    # Short steps far from the solution mean that it is much larger than the start.
    again = (idle >= JAMMED_STEPS) & (lowest > settings.NEAR_SOLUTION) & (state.starts < STARTS)
    finished = (lowest <= schedule.ideal(data)) | ((lowest <= data.tol) & ~gains)
    finished |= evidence.infeasible | evidence.unbounded
    spent = (idle >= IDLE_STEPS) | (jnp.isnan(found.gap) & ~again) | (taken >= _steps_left(data, before))
    monitor.update(data.monitor, *(jnp.where(state.proceed, value, 0) for value in (before + taken, lowest)))
    state = _State(
        proceed=~finished & ~spent,
        taken=taken,
        idle=jnp.where(again, 0, idle),
        starts=state.starts + again,
        started_at=jnp.where(again, taken, state.started_at),
        iterate=found.iterate,
        primal_weight=residuals.size_ratio(scales),
        regularisation=_regularisation(state.regularisation, found),
        balance=jnp.where(lowest < settings.NEAR_SOLUTION, _balanced(state.balance, imbalance), 1),
        best=loops.select(residuals.total < best.total, Checked(trial, residuals), state.best),
        evidence=evidence,
    )
    return fuse(state, scalars_only=True)


def _balanced(last: jax.Array, imbalance: jax.Array) -> jax.Array:
    """Longer steps make the prox move the slacks more and the multipliers less. Both should weigh alike."""
    change = jnp.clip(jnp.sqrt(imbalance), 1 / settings.WEIGHT_CHANGE, settings.WEIGHT_CHANGE)
    return jnp.clip(last * jnp.nan_to_num(change, nan=1), 1 / BALANCE_RANGE, BALANCE_RANGE)


def _regularisation(last: jax.Array, found: Step) -> jax.Array:
    """As little as leaves the factor a good preconditioner, since more slows the steps down."""
    (few, many), change = FEW_AND_MANY_SOLVES, REGULARISATION_CHANGE
    least, most = (bound(last.dtype) for bound in INTERIOR_REGULARISATION_RANGE)
    wanted = last * jnp.where(found.solves <= few, 1 / change, jnp.where(found.solves >= many, change, 1))
    usual = jnp.clip(wanted, least, jnp.maximum(last / change, most))
    return jnp.where(found.sound, usual, FAILED_FACTOR_RISE * last)
