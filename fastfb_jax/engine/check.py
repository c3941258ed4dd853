"""The general loop's check after a chunk, which evaluates its residuals and certificates.

The chunk's point is its first trial, unless the round is speculative. Newton steps supply the others.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.base.batching import instancewise
from fastfb_jax.base.fusion import as_carry, fuse
from fastfb_jax.engine.certificates import Evidence, examine, is_possible
from fastfb_jax.engine.newton import phase, schedule
from fastfb_jax.engine.newton.phase import NewtonState
from fastfb_jax.engine.residuals import Residuals, measure
from fastfb_jax.engine.state import Checked, SolverData
from fastfb_jax.linalg.operators import seldom_used
from fastfb_jax.problems.point import Point

# Momentum is given up only for a solution, or for a point with this share of the tangent residual.
NEWTON_GAIN = 0.1
# A Newton step along a flat direction lands far away, at a residual near 1. Fixed steps never return.
CREDIBLE_RESIDUAL = 0.1


class Request(NamedTuple):
    start: Checked  # with unknown residuals, after a chunk
    difference: Point  # of that chunk
    attempt: schedule.Attempt
    primal_weight: jax.Array


class Found(NamedTuple):
    current: Checked  # the point to go on from
    kept: jax.Array  # whether that is a Newton point, which is worth a restart
    evidence: Evidence
    residual: jax.Array  # to report


class _Search(NamedTuple):
    best: Checked
    first: Residuals  # of the start
    evidence: Evidence
    newton: NewtonState
    steps_first: jax.Array  # whether a Newton step comes before the next trial
    proceed: jax.Array


def check(data: SolverData, request: Request, only_speculative: bool) -> Found:
    if only_speculative or (
        schedule.has_newton_phase(data) and schedule.is_cheap(data) and not data.in_blocks
    ):
        return _search(data, request, not only_speculative)
    point = request.start.point
    checked = Checked(point, fuse(measure(data.form, data.scales, point)))
    total = checked.residuals.total
    evidence = _evidence(data, total > data.tol, checked, request.difference, Evidence.none(data.form))
    found = Found(checked, jnp.asarray(False), evidence, total)
    # A large factor exists only during an attempt, and for one instance of a block at a time.
    return instancewise(_search_if_wanted)(data, request, found) if schedule.has_newton_phase(data) else found


def _search_if_wanted(data: SolverData, request: Request, found: Found) -> Found:
    wanted = schedule.goes_on(data, request.attempt.budget, 0, True, found.current.residuals)
    return loops.when(wanted, lambda _: _search(data, request, True), found)


def _evidence(data: SolverData, wanted: jax.Array, at: Checked, difference: Point, old: Evidence) -> Evidence:
    if not is_possible(data.form):
        return old
    form, scales = seldom_used((data.form, data.scales))
    return loops.when(wanted, lambda _: fuse(examine(form, scales, at.point, at.residuals, difference)), old)


def _search(data: SolverData, request: Request, in_full: bool) -> Found:
    """Unless `in_full`, the program holds neither a line search nor certificates."""
    start, speculative = request.start, request.attempt.speculative
    newton = phase.start(start.point, request.difference)
    search = _Search(start, start.residuals, Evidence.none(data.form), newton, speculative, jnp.asarray(True))
    one_trial = functools.partial(_one_trial, data, phase.Shared.of(data), request, in_full)
    best, first, evidence, *_ = loops.while_loop(lambda search: search.proceed, one_trial, as_carry(search))
    gains = _is_worth_a_restart(data, best.residuals, first, _weight(data, request, first))
    kept = (best.residuals.total <= data.tol) | (gains & ~speculative)
    kept, residuals = fuse((kept, loops.select(kept, best.residuals, first)))
    current = Checked(loops.select(kept, best.point, start.point), residuals)
    return Found(current, kept, evidence, jnp.where(speculative, best.residuals.total, residuals.total))


def _weight(data: SolverData, request: Request, first: Residuals) -> jax.Array:
    return request.primal_weight if data.form.structure.quadratic else first.size_ratio(data.scales)


def _one_trial(
    data: SolverData, shared: phase.Shared, request: Request, in_full: bool, search: _Search
) -> _Search:
    attempt = request.attempt

    def step(carry: tuple[jax.Array, NewtonState]) -> tuple[jax.Array, NewtonState]:
        weight = _weight(data, request, search.first)
        new = phase.step(data, shared, carry[1], search.best, weight, in_full)
        converging = (new.kinks <= carry[1].kinks) & (new.error > data.tol)
        return converging & (new.taken < attempt.unmeasured), new

    _, newton = loops.while_loop(lambda carry: carry[0], step, as_carry((search.steps_first, search.newton)))
    trial, is_first = measure(data.form, data.scales, newton.trial), newton.taken == 0
    first = loops.select(is_first, trial, search.first)
    better = is_first | _is_better(trial, search.best.residuals, _weight(data, request, first), data.tol)
    residuals = loops.select(better, trial, search.best.residuals)
    # Ill conditioning can leave x further than `tol` from the solution, which more steps mend.
    gained = is_first | (residuals.total < settings.PROGRESS * search.best.residuals.total)
    improvable = gained & ~(attempt.speculative & (newton.error <= data.tol))
    proceed = schedule.goes_on(data, attempt.budget, newton.taken, improvable, residuals)
    examined = (newton.updated | ~proceed) & (residuals.total > data.tol) & ~attempt.speculative
    residuals, first, better, proceed, examined = fuse((residuals, first, better, proceed, examined))
    best = Checked(loops.select(better, newton.trial, search.best.point), residuals)
    evidence = search.evidence
    if in_full:
        evidence = _evidence(data, examined, best, newton.difference, evidence)
    proceed &= ~(evidence.infeasible | evidence.unbounded)
    return _Search(best, first, evidence, newton, steps_first=proceed, proceed=proceed)


def _is_better(trial: Residuals, best: Residuals, weight: jax.Array, tol: jax.Array) -> jax.Array:
    # Relative residuals alone would flatter a point that is far too large.
    return (trial.total < best.total) & (trial.tangent.is_below(best.tangent, weight) | (trial.total <= tol))


def _is_worth_a_restart(data: SolverData, best: Residuals, first: Residuals, weight: jax.Array) -> jax.Array:
    gains = best.tangent.is_below(first.tangent, weight, NEWTON_GAIN)
    return gains if data.adapts else gains & (best.total < CREDIBLE_RESIDUAL)
