"""One solve without derivatives: prepare the matrices, start, iterate, and read off the outcome."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import batching, loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import Struct, static
from fastfb_jax.engine import reweighted, stages, working_set
from fastfb_jax.engine.certificates import normalised
from fastfb_jax.engine.conditioning import equilibrated_steps
from fastfb_jax.engine.monitor import Monitor
from fastfb_jax.engine.newton import system
from fastfb_jax.engine.precision import converted
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.start import Start
from fastfb_jax.engine.state import RUNNING, Options, Progress, SolverData
from fastfb_jax.linalg import operators
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.methods.base import Method
from fastfb_jax.problems import faults
from fastfb_jax.problems.faults import Fault
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.problems.point import Point, join
from fastfb_jax.problems.scaling import Scaling, equilibrate, has_wild_units, unit_scaling
from fastfb_jax.splittings.base import Setup, Splitting, lipschitz_bounds


class Prepared(Struct):
    """The work that depends on a problem's matrices alone: their check, scaling and factorisation."""

    splitting: Splitting
    setup: Setup
    scaling: Scaling  # for judging residuals, even where the steps are not scaled
    pattern: tuple[jax.Array, jax.Array, jax.Array]
    fault: jax.Array
    reused: bool = static()


class Instance(NamedTuple):
    """A problem less its `Structure`, with the rest of what one solve needs."""

    form: Form
    start: Start
    method: Method
    tol: Any  # `None` until the arithmetic is known
    fault: jax.Array
    progress: Monitor | None


class Outcome(NamedTuple):
    point: Point
    residual: jax.Array
    iterations: jax.Array
    status: jax.Array
    fault: jax.Array
    certificate: jax.Array  # a ray, and then Farkas weights
    primal_weight: jax.Array
    # For the derivative: steps of F's prox under which x and τμ are equally large, and ones that equilibrate.
    natural_steps: jax.Array
    equilibrated_steps: jax.Array
    least_sizes: jax.Array  # against which the errors of tiny entries of x and λ are judged


def prepare(
    structure: Structure, splitting: Splitting, options: Options | None, reused: bool, deferred: bool = False
) -> Prepared:
    """Without `options`, the defaults hold. If `deferred`, the general loop sets up the splitting itself."""
    scale, easy_only = (options.scale, options.easy_only) if options else (True, False)
    fault = faults.matrix_fault(structure)
    structure = operators.seldom_used(structure.compact())
    if easy_only:
        fault = jnp.where(
            fault == Fault.NONE, faults.fault_if(has_wild_units(structure), Fault.WILD_UNITS), fault
        )
    # Waiting for the fault also keeps all LAPACK calls in one chain; two chains can deadlock a CPU.
    fault, sound, scaling = fuse(
        (fault, fault == Fault.NONE, equilibrate(structure, not easy_only)), scalars_only=True
    )
    scaling = jax.tree.map(lambda v: jnp.where(sound, v, 1), scaling)
    metric = scaling if scale and not splitting.fixed else unit_scaling(structure)
    return Prepared(
        splitting=splitting,
        setup=Setup(metric) if deferred else splitting.setup(structure, metric, reused),
        scaling=scaling,
        pattern=(structure.free, structure.equality_rows, structure.free_rows),
        fault=fault,
        reused=reused,
    )


def _with_pattern(structure: Structure, pattern: Any) -> Structure:
    free, equality_rows, free_rows = pattern
    return structure.replace(free=free, equality_rows=equality_rows, free_rows=free_rows)


def run(instance: Instance, splitting: Splitting, prepared: Prepared | None, options: Options) -> Outcome:
    form, structure = instance.form, instance.form.structure
    instance = instance._replace(form=form.replace(structure=None))
    small = system.is_small(form)
    together = small, small or _is_large(structure)
    # Bounds that vary over a batch must not make the factorisation vary with them.
    masks = structure.free, structure.equality_rows, structure.free_rows
    structure = _with_pattern(structure, (loops.across_batch(jnp.all, mask) for mask in masks))
    solve = functools.partial(_solve_one, options)
    if prepared is not None:
        return (solve if together[1] else batching.instancewise(solve))(prepared, structure, instance)
    # A batch of widened matrices travels in the data's dtype, so that a CPU widens one instance at a time.
    dtype, packed = structure.dtype, min(structure.dtype, structure.data_dtype)
    structure = _with_matrices_in(structure, dtype, packed)

    def shared_work(shared: tuple[Structure, Splitting], reused: bool) -> tuple[Prepared, Structure]:
        structure = _with_matrices_in(shared[0], packed, dtype)
        deferred = (small or not reused) and reweighted.applies(form, splitting, options, False)
        deferred |= working_set.applies(form, options)
        return prepare(structure, shared[1], options, reused, deferred), structure

    return batching.with_shared_work(
        shared_work, lambda work, _, own: solve(work[0], work[1], own), together
    )((structure, splitting), instance)


def _with_matrices_in(structure: Structure, old: Any, new: Any) -> Structure:
    K, P, B = converted((structure.K, structure.P, structure.B), old, new)
    return structure.replace(K=K, P=P, B=B)


def _is_large(structure: Structure) -> bool:
    maps = (structure.K, structure.B, structure.P)
    return sum(m.stored for m in maps if m is not None) >= settings.LARGE_MATRICES


def _solve_one(options: Options, prepared: Prepared, structure: Structure, instance: Instance) -> Outcome:
    form = instance.form.replace(structure=_with_pattern(structure, prepared.pattern)).compact()
    in_blocks = prepared.reused and _is_large(structure)
    if in_blocks:
        structure, prepared = operators.for_blocks((form.structure, prepared))
        form = form.replace(structure=structure)
    lipschitz = lipschitz_bounds(form, prepared.setup, instance.start.x).upper
    scales = ResidualScales.of(form, prepared.scaling, instance.tol)
    if not form.structure.quadratic:
        scales = scales.replace(primal_weight=first_positive(lipschitz, scales.primal_weight))
    elif not options.scale:
        unscaled = ResidualScales.of(form, prepared.setup.scaling, instance.tol)
        scales = scales.replace(
            primal_weight=unscaled.primal_weight, weight_by_vectors=unscaled.weight_by_vectors
        )
    data = SolverData(
        form=form,
        scales=scales,
        setup=prepared.setup,
        method=instance.method,
        splitting=prepared.splitting,
        tol=instance.tol,
        monitor=instance.progress,
        options=options,
        reused=prepared.reused,
        in_blocks=in_blocks,
    )
    fault = faults.worst(prepared.fault, instance.fault, faults.vector_fault(form, instance.start.x))
    refused = jnp.where(fault == Fault.EMPTY_DOMAIN, Status.INFEASIBLE, Status.INVALID_INPUT)
    status = jnp.where(fault == Fault.NONE, RUNNING, refused).astype(jnp.int32)
    fault, status = fuse((fault, status))
    return _outcome(data, stages.iterate(data, instance.start, status, lipschitz), fault)


def _outcome(data: SolverData, end: Progress, fault: jax.Array) -> Outcome:
    form, scales, (point, residuals) = data.form, data.scales, end.current
    point = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v) & (fault == Fault.NONE), v, 0), point)
    forgiven = (end.status == Status.SOLVED) & (residuals.total > data.tol)
    residual = jnp.where(forgiven, residuals.lenient, residuals.total)
    weight = residuals.size_ratio(scales)
    steps = scales.steps(weight if form.structure.quadratic else jnp.maximum(weight, end.steps.lipschitz))
    # An eager call has no derivative, and only float32 estimates its error.
    unused = data.options.easy_only and form.dtype == jnp.float64
    is_x = jnp.arange(len(steps)) < point.size
    proof = end.status == jnp.where(is_x, jnp.int32(Status.UNBOUNDED), jnp.int32(Status.INFEASIBLE))
    column, row = form.split(scales.units)
    return Outcome(
        point=point,
        residual=jnp.where(end.seeking_feasibility, jnp.inf, residual),
        iterations=end.iterations,
        status=end.status,
        fault=fault,
        certificate=normalised(jnp.where(proof, end.certificate, 0)),
        primal_weight=end.steps.primal_weight,
        natural_steps=steps,
        equilibrated_steps=steps if unused else equilibrated_steps(operators.seldom_used(form), point, steps),
        least_sizes=join(scales.tol * scales.typical_primal * column, scales.typical_dual / row),
    )
