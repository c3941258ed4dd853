"""The check after a chunk. It is the one place where residuals and certificates are evaluated.

The chunk's point is its first trial. While a Newton attempt has steps left, each supplies another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.base.batching import instancewise
from fastfb_jax.base.fusion import fuse
from fastfb_jax.engine.certificates import Evidence, examine
from fastfb_jax.engine.newton import phase, schedule
from fastfb_jax.engine.newton.phase import NewtonState
from fastfb_jax.engine.residuals import Residuals, measure
from fastfb_jax.engine.state import Checked, LoopState, SolverData
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.operators import seldom_used
from fastfb_jax.problems.point import Point


class _Search(NamedTuple):
    best: Checked
    first: Residuals  # of the chunk's point
    kept: jax.Array  # whether `best` is worth a restart
    evidence: Evidence
    trial: Point
    difference: Point  # of the last chunk, or of the last multiplier update
    newton: NewtonState
    proceed: jax.Array


class _Request(NamedTuple):
    point: Point
    difference: Point
    budget: jax.Array  # Newton steps
    primal_weight: jax.Array


def check(data: SolverData, state: LoopState, point: Point, budget: jax.Array) -> tuple[LoopState, Evidence]:
    """The state with the chunk's point, or with a Newton point that is worth a restart."""
    request = _Request(
        *fuse((point, tree.subtract(point, state.current.point))), budget, state.steps.primal_weight
    )
    if not schedule.has_newton_phase(data):
        found = _search(data, request, False)
    elif data.in_blocks or not schedule.is_cheap(data):
        # A large factor exists only during an attempt, and for one instance of a block at a time.
        found = _search(data, request, False)
        found = instancewise(_search_if_wanted)(data, request, found)
    else:
        found = _search(data, request, True)
    current, kept, evidence = found
    next_newton = jnp.where(budget > 0, 2 * state.iterations, state.next_newton)
    return state._replace(current=current, restart=kept, next_newton=next_newton), evidence


_Found = tuple[Checked, jax.Array, Evidence]


def _search_if_wanted(data: SolverData, request: _Request, found: _Found) -> _Found:
    wanted = schedule.goes_on(data, request.budget, 0, True, found[0].residuals)
    return loops.when(wanted, lambda _: _search(data, request, True), found)


def _evidence(data: SolverData, wanted: jax.Array, at: Checked, difference: Point, old: Evidence) -> Evidence:
    form, scales = seldom_used((data.form, data.scales))
    return loops.when(wanted, lambda _: fuse(examine(form, scales, at.point, at.residuals, difference)), old)


def _search(data: SolverData, request: _Request, with_newton: bool) -> _Found:
    """The point to go on from, whether it is a Newton point, and the evidence."""
    form, unknown = data.form, Residuals.unknown(data.form.dtype)
    if not with_newton:
        checked = Checked(request.point, fuse(measure(form, data.scales, request.point)))
        unsolved = checked.residuals.total > data.tol
        return (
            checked,
            jnp.asarray(False),
            _evidence(data, unsolved, checked, request.difference, Evidence.none(form)),
        )
    shared = phase.Shared.of(data)
    start = _Search(
        best=Checked(request.point, unknown),
        first=unknown,
        kept=jnp.asarray(False),
        evidence=Evidence.none(form),
        trial=request.point,
        difference=request.difference,
        newton=phase.start(data, shared, request.point),
        proceed=jnp.asarray(True),
    )
    end = loops.while_loop(
        lambda search: search.proceed,
        lambda search: _one_trial(data, shared, request, search),
        start,
    )
    return loops.select(end.kept, end.best, Checked(request.point, end.first)), end.kept, end.evidence


def _one_trial(data: SolverData, shared: phase.Shared, request: _Request, search: _Search) -> _Search:
    trial, newton = measure(data.form, data.scales, search.trial), search.newton
    is_first = newton.taken == 0
    first = loops.select(is_first, trial, search.first)
    weight = request.primal_weight if data.form.structure.quadratic else first.size_ratio(data.scales)
    better = is_first | _is_better(trial, search.best.residuals, weight, data.tol)
    residuals = loops.select(better, trial, search.best.residuals)
    proceed = schedule.goes_on(data, request.budget, newton.taken, better, residuals)
    examined = (newton.updated | ~proceed) & (residuals.total > data.tol)
    kept = _is_worth_a_restart(data, residuals, first, weight)
    residuals, first, better, kept, proceed, examined = fuse(
        (residuals, first, better, kept, proceed, examined)
    )
    best = Checked(loops.select(better, search.trial, search.best.point), residuals)
    evidence = _evidence(data, examined, best, search.difference, search.evidence)
    proceed &= ~(evidence.infeasible | evidence.unbounded)
    newton, point, difference = loops.when(
        proceed,
        lambda _: phase.step(data, shared, newton, best, weight, search.difference),
        (newton, search.trial, search.difference),
    )
    return _Search(
        best=best,
        first=first,
        kept=kept,
        evidence=evidence,
        trial=point,
        difference=difference,
        newton=newton,
        proceed=proceed,
    )


def _is_better(trial: Residuals, best: Residuals, weight: jax.Array, tol: jax.Array) -> jax.Array:
    # Relative residuals alone would flatter a point that is far too large.
    return (trial.total < best.total) & (trial.tangent.is_below(best.tangent, weight) | (trial.total <= tol))


def _is_worth_a_restart(data: SolverData, best: Residuals, first: Residuals, weight: jax.Array) -> jax.Array:
    gains = best.tangent.is_below(first.tangent, weight, settings.NEWTON_GAIN)
    if not data.adapts:
        gains &= best.total < settings.CREDIBLE_RESIDUAL
    return gains | (best.total <= data.tol)
