"""When polishing is worth its cost, and whether its result is kept."""

import math

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.engine import newton
from fastfb_jax.engine.batching import instancewise
from fastfb_jax.engine.polish import BOLD_STEPS, Goal, Polished, polish
from fastfb_jax.engine.residuals import Gauge
from fastfb_jax.engine.state import CHUNK, RUNNING, Job, Progress, Reading
from fastfb_jax.problems.form import Form, Point

_MOST_NEWTON_STEPS = 1000
# A Newton step along a flat direction lands far away, at a relative residual near 1.
_CREDIBLE = 0.1
# The overhead of a step, in multiplications.
_STEP_OVERHEAD = 4000


def _price(job: Job) -> int:
    """How many of the method's steps take as long as one Newton step."""
    step = 2 * job.form.K.cost + newton.gradient_cost(job.form) + _STEP_OVERHEAD
    step += max((leaf.size for leaf in jax.tree.leaves(job.setup.extra)), default=0)
    price = newton.factor_cost(job.form) / step
    # A matrix product multiplies about three times as fast as a product with one vector.
    return min(max(math.ceil(price if job.in_blocks else price / 3), 20), 2**29)


def _is_cheap(job: Job) -> bool:
    return _price(job) <= CHUNK


def first_attempt(job: Job) -> int:
    """Bold steps need a good guess, so dear ones wait twice as long."""
    return _price(job) if _is_cheap(job) else 2 * _price(job)


def attempt(job: Job, p: Progress, drift: Point) -> tuple[Progress, Point]:
    """Polish if it is due. Attempts come at doubling intervals, and may cost twice the steps so far."""
    now, ideal = p.now, job.tol
    due = now.steps >= p.next_polish
    if _is_cheap(job):
        # A small problem is finished well below `tol`, which finite differences and gradients reward.
        due |= now.residuals.total <= job.tol
        # Widened data are finished further still, so that an ill-conditioned x is right to their resolution.
        margin = 1e5 if job.form.structure.widened else 1e3
        ideal = jnp.minimum(jnp.maximum(job.tol / margin, 10 * jnp.finfo(job.form.dtype).eps), job.tol)
    due &= (p.status == RUNNING) & jnp.isfinite(now.residuals.total) & (now.residuals.total > ideal)
    budget = jnp.minimum(2 * (now.steps // _price(job)), _MOST_NEWTON_STEPS)
    # A handful of damped steps would not reach the first multiplier update.
    budget = jnp.where(due, jnp.where(budget < 4 * BOLD_STEPS, BOLD_STEPS, budget), 0)
    ratio = p.sizes.ratio if job.form.structure.quadratic else job.gauge.balance(now.residuals)
    start = Polished(now.point, now.residuals, drift)
    found = instancewise(_within_budget)(job.form, job.gauge, start, ratio, Goal(job.tol, ideal, budget))
    # Momentum is given up only for a solution, or for a clearly better point.
    keep = found.residuals.squared_tangent(ratio) < now.residuals.squared_tangent(ratio) / 100
    keep &= found.residuals.total < _CREDIBLE
    keep |= found.residuals.total <= job.tol
    return p._replace(
        now=loops.choose(keep, Reading(found.point, found.residuals, now.steps), now),
        restart=keep,
        next_polish=jnp.where(due, 2 * now.steps, p.next_polish),
    ), found.drift


def _within_budget(form: Form, gauge: Gauge, start: Polished, ratio: jax.Array, goal: Goal) -> Polished:
    return loops.when(goal.budget > 0, lambda _: polish(form, gauge, start, ratio, goal), start)
