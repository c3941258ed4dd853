"""One solve without derivatives: prepare the matrices, start, iterate, and read off the outcome."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import Struct, static
from fastfb_jax.engine import batching
from fastfb_jax.engine.conditioning import equilibrated_steps
from fastfb_jax.engine.loop import iterate
from fastfb_jax.engine.monitor import Monitor
from fastfb_jax.engine.precision import converted
from fastfb_jax.engine.residuals import Gauge, first_positive
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import RUNNING, Job, Options
from fastfb_jax.linalg import operators
from fastfb_jax.methods.base import Method
from fastfb_jax.problems import faults
from fastfb_jax.problems.faults import Fault
from fastfb_jax.problems.form import Form, Point, Structure
from fastfb_jax.problems.scaling import Scaling, equilibrate, unit_scaling
from fastfb_jax.splittings.base import Setup, Splitting, Steps, lipschitz_bounds

# From this many entries on, shared matrices are worth multiplying with a block of instances at once.
_LARGE_MATRICES = 2**16


class Prepared(Struct):
    """The work that depends on a problem's matrices alone: their check, scaling and factorisation."""

    splitting: Splitting
    setup: Setup
    scaling: Scaling  # for judging residuals, even where the steps are not scaled
    pattern: tuple[jax.Array, jax.Array, jax.Array]
    fault: jax.Array
    reused: bool = static()


class Start(NamedTuple):
    x: jax.Array
    dual: jax.Array
    ratio: jax.Array
    warm: jax.Array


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
    ray: jax.Array
    farkas: jax.Array
    ratio: jax.Array
    # For the derivative: steps under which x and τμ are equally large, and ones that equilibrate its system.
    natural_steps: tuple[jax.Array, jax.Array]
    equilibrated_steps: tuple[jax.Array, jax.Array]
    least_sizes: tuple[jax.Array, jax.Array]  # against which the errors of tiny entries of x and λ are judged


def prepare(structure: Structure, splitting: Splitting, scale: bool, reused: bool) -> Prepared:
    fault = faults.matrix_fault(structure)
    structure = structure.compact()
    # Waiting for the fault also keeps all LAPACK calls in one chain; two chains can deadlock a CPU.
    scaling = jax.tree.map(lambda v: jnp.where(fault == Fault.NONE, v, 1), equilibrate(structure))
    metric = scaling if scale and not splitting._fixed else unit_scaling(structure)
    pattern = structure.free, structure.pinned, structure.loose
    return Prepared(splitting, splitting._setup(structure, metric, reused), scaling, pattern, fault, reused)


def run(instance: Instance, splitting: Splitting, prepared: Prepared | None, options: Options) -> Outcome:
    structure = instance.form.structure
    instance = instance._replace(form=instance.form.replace(structure=None))
    block = batching.BLOCK if _is_large(structure) else 1
    # Bounds that vary over a batch must not make the factorisation vary with them.
    free, pinned, loose = (
        batching.across_batch(jnp.all, mask) for mask in (structure.free, structure.pinned, structure.loose)
    )
    structure = structure.replace(free=free, pinned=pinned, loose=loose)
    solve = functools.partial(_solve_one, options)
    if prepared is not None:
        return batching.instancewise(solve, block)(prepared, structure, instance)
    # A batch of widened matrices travels in the data's dtype, so that a CPU widens one instance at a time.
    dtype, packed = structure.dtype, min(structure.dtype, structure.data_dtype)
    structure = _with_matrices_in(structure, dtype, packed)

    def shared_work(shared: tuple[Structure, Splitting], reused: bool) -> tuple[Prepared, Structure]:
        structure = _with_matrices_in(shared[0], packed, dtype)
        return prepare(structure, shared[1], options.scale, reused), structure

    return batching.with_shared_work(shared_work, lambda work, _, own: solve(work[0], work[1], own), block)(
        (structure, splitting), instance
    )


def _with_matrices_in(structure: Structure, old: Any, new: Any) -> Structure:
    K, P, B = converted((structure.K, structure.P, structure.B), old, new)
    return structure.replace(K=K, P=P, B=B)


def _is_large(structure: Structure) -> bool:
    maps = (structure.K, structure.B, structure.P)
    return sum(m.stored for m in maps if m is not None) >= _LARGE_MATRICES


def _solve_one(options: Options, prepared: Prepared, structure: Structure, instance: Instance) -> Outcome:
    free, pinned, loose = prepared.pattern
    structure = structure.compact().replace(free=free, pinned=pinned, loose=loose)
    in_blocks = prepared.reused and _is_large(structure)
    if in_blocks:
        structure, prepared = operators.for_blocks((structure, prepared))
    form, start = instance.form.replace(structure=structure), instance.start
    fault = faults.worst(prepared.fault, instance.fault)
    gauge = Gauge.of(form, prepared.scaling, instance.tol)
    lipschitz = lipschitz_bounds(form, prepared.setup, start.x).upper
    if not structure.quadratic:
        gauge = gauge.replace(ratios=gauge.ratios.at[0].set(first_positive(lipschitz, gauge.ratio)))
    elif not options.scale:
        gauge = gauge.replace(ratios=Gauge.of(form, prepared.setup.scaling, instance.tol).ratios)
    ratio = jnp.where(start.warm, first_positive(start.ratio, gauge.ratio), gauge.ratio)

    mu = jnp.where(start.warm, -form.gradient(start.x) - form.K.adjoint(start.dual), 0)
    guess = Point(start.x, mu, form.constraint(start.x), start.dual)
    point = form.certified(guess, *prepared.setup.scaling.steps(jnp.maximum(ratio, gauge.scaling.curvature)))
    refused = jnp.where(fault == Fault.EMPTY_DOMAIN, Status.INFEASIBLE, Status.INVALID_INPUT)
    status = jnp.where(fault == Fault.NONE, RUNNING, refused).astype(jnp.int32)
    job = Job(
        form,
        gauge,
        prepared.setup,
        instance.method,
        prepared.splitting,
        instance.tol,
        instance.progress,
        options,
        in_blocks,
    )
    end = iterate(job, point, Steps(ratio, lipschitz), status)

    point = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v) & (fault == Fault.NONE), v, 0), end.now.point)
    forgiven = (end.status == Status.SOLVED) & (end.now.residuals.total > instance.tol)
    residual = jnp.where(forgiven, end.now.residuals.lenient, end.now.residuals.total)
    balance = gauge.balance(end.now.residuals)
    balance = balance if structure.quadratic else jnp.maximum(balance, end.sizes.lipschitz)
    steps = gauge.scaling.steps(balance)
    return Outcome(
        point,
        jnp.where(end.seeking_feasibility, jnp.inf, residual),
        end.now.steps,
        end.status,
        fault,
        jnp.where(end.status == Status.UNBOUNDED, end.ray, 0),
        end.farkas,
        end.sizes.ratio,
        steps,
        equilibrated_steps(form, point, steps),
        (
            gauge.tol * gauge.typical[0] * jnp.sqrt(gauge.scaling.columns),
            gauge.typical[1] * jnp.sqrt(gauge.scaling.rows),
        ),
    )
