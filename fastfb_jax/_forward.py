"""A solve in the dtype of its arithmetic, whose status answers for the point that the user gets."""

import jax
import jax.numpy as jnp

from fastfb_jax.autodiff.rule import system_at
from fastfb_jax.base import batching, loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.diagnostics import accuracy
from fastfb_jax.engine import run
from fastfb_jax.engine.precision import Extended, rounded
from fastfb_jax.engine.run import Instance, Outcome, Prepared
from fastfb_jax.engine.scales import default_tol, tolerance
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import Options
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form
from fastfb_jax.splittings.base import Splitting


def forward(
    options: Options,
    cheaply: bool,
    instance: Instance,
    splitting: Splitting,
    prepared: Prepared | Extended | None,
) -> tuple[Outcome, Extended]:
    """The outcome, and a copy that stays unrounded for the derivative. `cheaply` limits float32's check."""
    form, tol = instance.form, tolerance(instance.form, instance.tol)
    if isinstance(prepared, Extended):
        # A module for a TPU falls back to float32, whose metric is another.
        prepared = prepared.high if form.dtype == jnp.float64 else None
    widened = form.structure.widened
    # Unless float64 was asked for, the tolerance is that of the returned point, rounded to the data's dtype.
    rounds = widened and options.precision is None
    goal = jnp.where(tol > 0, jnp.maximum(tol, default_tol(form.dtype)), tol) if rounds else tol
    # By default the loop aims as far as it does for float64 data, so that rounding is the larger error.
    goal = jnp.full_like(tol, default_tol(form.dtype)) if instance.tol is None else goal
    outcome = run.run(loops.varying(instance._replace(tol=goal)), splitting, prepared, options)
    if widened:
        x, residual, status = outcome.point.x, outcome.residual, outcome.status
        if rounds:
            error, size = tally(peaks=[x - rounded(x), x])
            residual = jnp.maximum(residual, error / first_positive(size))
        status = jnp.where(status == Status.MAX_ITER, jnp.int32(Status.SOLVED), status)
        outcome = _solved_only_if(residual <= tol, outcome._replace(residual=residual, status=status))
    elif form.dtype == jnp.float32:
        outcome = _solved_only_if(_error(form, outcome, cheaply) <= accuracy.error_limit(tol), outcome)
    status, residual = fuse((outcome.status, outcome.residual))
    outcome = outcome._replace(status=status, residual=residual)
    return outcome, Extended(outcome)


def _error(form: Form, outcome: Outcome, cheaply: bool) -> jax.Array:
    system = system_at(form, outcome, None, equilibrated=True)
    system = system.replace(usable=outcome.status == Status.SOLVED)
    if not cheaply:
        return accuracy.estimated_error(system, outcome.least_sizes)
    steps = jnp.where(
        system.usable, jnp.maximum(outcome.iterations, settings.CHUNK) // settings.STEPS_PER_CHECKING_STEP, 0
    )
    return batching.instancewise(accuracy.evident_error)(system, form.split(outcome.least_sizes)[0], steps)


def _solved_only_if(condition: jax.Array, outcome: Outcome) -> Outcome:
    short = (outcome.status == Status.SOLVED) & ~condition
    return outcome._replace(status=jnp.where(short, jnp.int32(Status.MAX_ITER), outcome.status))
