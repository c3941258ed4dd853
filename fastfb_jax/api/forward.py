"""A solve in the dtype of its arithmetic, whose status answers for the point that the user gets."""

import functools
from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp

from fastfb_jax.autodiff.linear_solve import can_use_basis
from fastfb_jax.autodiff.rule import system_at
from fastfb_jax.base import batching, loops, settings
from fastfb_jax.base.batching import Program
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import instances
from fastfb_jax.diagnostics import accuracy
from fastfb_jax.engine import representation, run
from fastfb_jax.engine.plan import Plan
from fastfb_jax.engine.precision import Extended, is_large_and_matrix_free, is_self_contained
from fastfb_jax.engine.run import Instance, Outcome, Prepared
from fastfb_jax.engine.scales import MODERATE_TOL, default_tol
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import Algorithm, Options
from fastfb_jax.linalg.operators import MatrixFree, read_as
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.splittings.base import Splitting

# The check of a large float32 solve may take one step for so many of the solve's.
STEPS_PER_CHECKING_STEP = 4

_FOR_DERIVATIVE = "natural_steps", "equilibrated_steps", "prox_argument", "basis"
# The parts that do not need their last digits.
_ROUNDED = frozenset(Outcome._fields) - {"point", "prox_argument", "basis"}

Shared = tuple[Structure, Splitting, Prepared | Extended | None]


def forward(
    plans: Mapping[str, Plan],
    options: Options,
    instance: Instance,
    splitting: Splitting,
    prepared: Prepared | Extended | None,
) -> Extended:
    """The outcome of the plan for the platform that this is lowered for, unrounded for the derivative."""
    form, arithmetic = instance.form, plans["cpu"].arithmetic
    # Bounds that vary over a batch must not make the factorisation vary with them.
    structure = form.structure.with_pattern(
        [loops.across_batch(jnp.all, mask) for mask in form.structure.pattern]
    )
    # The result has the same parts on every platform.
    pivots = any(plan.algorithm is Algorithm.ACTIVE_SET for plan in plans.values())
    unused = [
        "least_sizes",
        *["prox_argument"] * (not pivots),
        *["basis"] * (not (pivots and can_use_basis(form))),
    ]
    estimates_below = arithmetic.chosen and is_large_and_matrix_free(form, splitting, options.polish)
    deferred = {name: run.defers_setup(form, splitting, options, plan) for name, plan in plans.items()}

    def program_for(platform: str) -> Program:
        plan = plans[platform]
        solve = functools.partial(_run, options, plan, estimates_below, unused, arithmetic.widens)
        return Program(
            prepare=functools.partial(_prepare, options, plan, deferred[platform]),
            run=solve,
            batch=plan.batch,
            reusing_batch=plan.reusing_batch,
            x64=plan.arithmetic.widens,
            finer_run=functools.partial(solve, finer=True) if plan.tol == MODERATE_TOL else None,
        )

    shared, own = (structure, splitting, prepared), instance._replace(form=form.replace(structure=None))
    if not is_self_contained(form, instance.method):
        return batching.traced_now(program_for, shared, own)
    high = _without(Outcome.blank(form, min(arithmetic.data, arithmetic.inner)), unused)
    blank = Extended(high, _without(high, _ROUNDED) if arithmetic.widens else None)
    optional = Outcome._make(name in _FOR_DERIVATIVE for name in Outcome._fields)
    marks = Extended(optional, optional if arithmetic.widens else False)
    return batching.traced_once(program_for, blank, shared, own, marks, instance.progress is not None)


def _without(outcome: Outcome, names: Iterable[str]) -> Outcome:
    return outcome._replace(**dict.fromkeys(names))  # type: ignore[arg-type]


def _prepare(
    options: Options, plan: Plan, deferred: bool, shared: Shared, reused: bool
) -> tuple[Prepared, Structure]:
    structure, splitting, prepared = map(plan.arithmetic.entered, shared)
    if isinstance(prepared, Extended):
        # A module for a TPU falls back to float32, whose metric is another.
        prepared = prepared.high if plan.arithmetic.widens else None
    if plan.algorithm is Algorithm.WORKING_SET and structure.widened and not (reused or prepared):
        structure = structure.replace(B=read_as(structure.data_dtype, structure.B))
    laid_out = run.laid_out(structure, plan)
    # A function is checked for linearity before it is made dense.
    source = structure if instances(MatrixFree, structure) else laid_out
    return prepared or run.prepare(source, splitting, options, plan, reused, deferred), laid_out


def _run(
    options: Options,
    plan: Plan,
    estimates_below: bool,
    unused: list[str],
    in_two_parts: bool,
    work: tuple[Prepared, Structure],
    instance: Instance,
    finer: bool = False,
) -> Extended:
    """With `estimates_below`, the error of a float32 solve gets only the lower estimate, which costs less.

    A derivative rests on which entries lie on kinks, which settles later than x. So a `finer` solve does not
    stop at a moderate default tolerance.
    """
    instance = plan.arithmetic.entered(instance)
    form = instance.form.replace(structure=work[1])
    tol = jnp.asarray(plan.tol if instance.tol is None else instance.tol, form.dtype)
    widened = form.structure.widened
    # Unless float64 was asked for, the tolerance is that of the returned point, rounded to the data's dtype.
    rounds = widened and options.precision is None
    goal = jnp.where(tol > 0, jnp.maximum(tol, default_tol(form.dtype)), tol) if rounds else tol
    # By default the loop aims as far as it does for float64 data, so that rounding is the larger error.
    aims_further = (widened or finer) and instance.tol is None
    goal = jnp.full_like(tol, default_tol(form.dtype)) if aims_further else goal
    # The error in x is estimated only where a default tolerance is meant to make it small.
    residual_decides = plan.tol == MODERATE_TOL or instance.tol is not None
    outcome = run.run(options, plan, *work, loops.varying(instance._replace(tol=goal)))
    if widened or finer:
        residual, status = outcome.residual, outcome.status
        if widened:
            error, harm = representation.loss(form.compact(), outcome.point, outcome.equilibrated_steps)
            residual = jnp.maximum(residual, error) if rounds else residual
            residual = jnp.where(harm > 1, jnp.maximum(residual, harm * tol), residual)
        status = jnp.where(status == Status.MAX_ITER, jnp.int32(Status.SOLVED), status)
        outcome = _solved_only_if(residual <= tol, outcome._replace(residual=residual, status=status))
    elif form.dtype == jnp.float32 and not residual_decides:
        outcome = _solved_only_if(_error(form, outcome, estimates_below) <= accuracy.ERROR_LIMIT, outcome)
    status, residual = fuse((outcome.status, outcome.residual))
    basis = outcome.basis or Outcome.blank(form, form.dtype).basis
    outcome = _without(outcome._replace(status=status, residual=residual, basis=basis), unused)
    if not in_two_parts:
        return Extended(outcome)
    parts = plan.arithmetic.split(outcome)
    assert parts.low is not None
    return parts.replace(low=_without(parts.low, _ROUNDED))


def _error(form: Form, outcome: Outcome, estimates_below: bool) -> jax.Array:
    system = system_at(form, outcome, None, equilibrated=True)
    system = system.replace(usable=outcome.status == Status.SOLVED)
    if outcome.basis is not None and can_use_basis(form) and form.structure.data_dtype == jnp.float32:
        error = accuracy.refined_error(system, outcome.least_sizes)
        doubtful = system.usable & ~(error <= accuracy.ERROR_LIMIT)
        return loops.when(doubtful, lambda _: accuracy.estimated_error(system, outcome.least_sizes), error)
    if not estimates_below:
        return accuracy.estimated_error(system, outcome.least_sizes)
    steps = jnp.where(
        system.usable, jnp.maximum(outcome.iterations, settings.CHUNK) // STEPS_PER_CHECKING_STEP, 0
    )
    return batching.instancewise(accuracy.evident_error)(system, form.split(outcome.least_sizes)[0], steps)


def _solved_only_if(condition: jax.Array, outcome: Outcome) -> Outcome:
    short = (outcome.status == Status.SOLVED) & ~condition
    return outcome._replace(status=jnp.where(short, jnp.int32(Status.MAX_ITER), outcome.status))
