"""How to go on after a chunk that did not solve the problem."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.engine import adaptation, certificates
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import CHUNK, RUNNING, Job, Progress
from fastfb_jax.linalg import tree
from fastfb_jax.problems.form import Point

_MOST_RETREATS = 30
_BLOW_UP = 1e3
# A smaller change of the ratio is not worth a new factorisation.
_REFACTOR_AT = 1.5
# Rows at a smaller angle than the first repeat each other up to rounding. Below the second they may be meant
# as they are, so the solver tries for a while to tell them apart.
_REPEATED = 1e-6
_NEARLY_REPEATED = 1e-4


def steer(job: Job, start: Progress, before: Progress, p: Progress, drift: Point) -> Progress:
    """The state for the next chunk, given those at the `start`, `before` this chunk, and after it."""
    now, last, anchor = (r.residuals.squared_tangent(p.sizes.ratio) for r in (p.now, before.now, p.anchor))
    due = adaptation.restart_is_due(now, last, anchor, p.now.steps - p.anchor.steps, p.now.steps)
    p = p._replace(restart=p.restart | (due & job.options.restart))
    p = _backtrack(job, before, p) if job.backtracks else _stop_if_diverged(before, p)
    if job.options.adapt and not job.splitting._fixed:
        p = _adapt_ratio(job, p)
    p = p._replace(anchor=loops.choose(p.restart | due, p.now, p.anchor))
    return _look_for_proof(job, start, _stop_if_spent(job, p, drift), drift)


def _undo(condition: jax.Array, before: Progress, p: Progress) -> Progress:
    return p._replace(now=loops.choose(condition, before.now._replace(steps=p.now.steps), p.now))


def _end(condition: jax.Array, status: Status, p: Progress) -> Progress:
    return p._replace(status=jnp.where(condition & (p.status == RUNNING), jnp.int32(status), p.status))


def _stop_if_diverged(before: Progress, p: Progress) -> Progress:
    blew_up = ~jnp.isfinite(p.now.residuals.total)
    return _end(blew_up, Status.DIVERGED, _undo(blew_up, before, p))


def _backtrack(job: Job, before: Progress, p: Progress) -> Progress:
    """Revise the Lipschitz constant from what the chunk shows, and undo the chunk if it did harm."""
    x, total, (ratio, lipschitz) = p.now.point.x, p.now.residuals.total, p.sizes
    error, earlier = (reading.residuals.squared_tangent(ratio) for reading in (p.now, before.now))
    # Stable steps neither raise the residual much, nor travel much further than it says.
    travel = (lipschitz * tree.norm(x - before.now.point.x)) ** 2 / ratio
    unstable = (jnp.maximum(error, travel) > _BLOW_UP**2 * earlier) & (total > job.tol**0.5)
    blew_up = unstable | ~jnp.isfinite(total)
    extrapolated, _ = job.split(p.sizes, p.factor, p.now.point)._coordinates(p.state.last.y)
    seen = adaptation.observe_curvature(job.form, x, extrapolated, p.steepest)
    revised = adaptation.revised_lipschitz(lipschitz, seen, blew_up, p.restart & (job.form.lipschitz is None))
    undo = blew_up | ((revised > lipschitz) & ~(error < earlier))
    p = p._replace(
        sizes=p.sizes._replace(lipschitz=revised),
        restart=p.restart | (revised > lipschitz),
        steepest=seen.direction,
        retreats=jnp.where(undo, p.retreats + 1, 0),
    )
    return _end(blew_up & (p.retreats > _MOST_RETREATS), Status.DIVERGED, _undo(undo, before, p))


def _adapt_ratio(job: Job, p: Progress) -> Progress:
    """A new ratio is a new metric, so it can change only at a restart."""
    movement = job.splitting._movement(job.form, job.setup, tree.subtract(p.now.point, p.anchor.point))
    ratio = adaptation.revised_ratio(p.sizes.ratio, *movement, job.gauge.ratios)
    # Far above the ratio of the variables' sizes, primal steps get lost in rounding before `tol` is met.
    reach = jnp.maximum(job.tol / jnp.finfo(ratio.dtype).eps / 4, 10)
    ratio = jnp.minimum(ratio, jnp.maximum(reach * job.gauge.balance(p.now.residuals), p.sizes.ratio / 10))
    least = 0 if p.factor is None else math.log(_REFACTOR_AT)
    change = p.restart & (jnp.abs(jnp.log(ratio / p.sizes.ratio)) > least)
    return p._replace(sizes=p.sizes._replace(ratio=jnp.where(change, ratio, p.sizes.ratio)), refactor=change)


def stall_level(dtype: Any) -> float:
    """Below this residual, a long run without progress is put down to rounding."""
    return 1000 * float(jnp.finfo(dtype).eps)


def _stop_if_spent(job: Job, p: Progress, drift: Point) -> Progress:
    """Stop at `max_iter`, or when rounding, in the steps or in the data, has ended progress."""
    residuals, steps = p.now.residuals, p.now.steps
    lowest, since = tree.select(residuals.total < 0.9 * p.record[0], (residuals.total, steps), p.record)
    idle = steps - 2 * since
    stalled = (lowest < stall_level(job.form.dtype)) & (idle > 8 * CHUNK)
    explained = jnp.asarray(False)
    if job.form.b.size:
        angle = certificates.independence(job.form, job.gauge, p.now.point, drift.dual)
        explained |= angle < _REPEATED
        stalled |= (jnp.maximum(angle, lowest) < _NEARLY_REPEATED) & (idle > 80 * CHUNK)
    if job.form.structure.P is not None and job.form.structure.widened:
        explained |= certificates.is_flat_to_rounding(job.form, drift.x)
    # What the drift shows to be the data's rounding is forgiven.
    p = _end(explained & (residuals.lenient <= job.tol) & ~p.seeking_feasibility, Status.SOLVED, p)
    return _end(
        stalled | (steps >= job.options.max_iter), Status.MAX_ITER, p._replace(record=(lowest, since))
    )


def _look_for_proof(job: Job, start: Progress, p: Progress, drift: Point) -> Progress:
    form, residuals = job.form, p.now.residuals
    if form.has_objective and form.structure.quadratic:
        ray = certificates.prove_ray(form, job.gauge, residuals, drift.x)
        found = ray.holds & ~p.seeking_feasibility & (p.status == RUNNING)
        again = start.now._replace(steps=p.now.steps)
        anew = start._replace(status=p.status, now=again, anchor=again, state=p.state, factor=p.factor)
        anew = anew._replace(ray=ray.direction, seeking_feasibility=found, next_polish=p.now.steps)
        p = loops.choose(found, anew, p)
    if form.b.size:
        proof = certificates.prove_infeasible(form, job.gauge, residuals, drift.dual)
        p = loops.choose(
            proof.holds, p._replace(status=jnp.int32(Status.INFEASIBLE), farkas=proof.direction), p
        )
    return p
