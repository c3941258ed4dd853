"""One solve without derivatives: prepare the matrices, run the planned algorithm, and give the outcome."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import Struct, static
from fastfb_jax.engine import active_set, representation, reweighting, stages
from fastfb_jax.engine.certificates import normalised
from fastfb_jax.engine.conditioning import equilibrated_steps
from fastfb_jax.engine.monitor import Monitor
from fastfb_jax.engine.plan import Plan, has_large_matrices
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.start import Start
from fastfb_jax.engine.state import RUNNING, Algorithm, Options, Progress, SolverData
from fastfb_jax.linalg import operators
from fastfb_jax.linalg.basis import Basis
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.methods.base import Method
from fastfb_jax.problems import faults
from fastfb_jax.problems.faults import Fault
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.problems.pieces import into_kinks
from fastfb_jax.problems.point import Point, join
from fastfb_jax.problems.scaling import Scaling, equilibrate, unit_scaling
from fastfb_jax.splittings.base import Setup, Splitting, lipschitz_bounds
from fastfb_jax.splittings.exact import ExactResolvent, Shared

# An entry of x that is far beyond the typical datum does not blur the kinks of the others.
SIZE_SPREAD = 100


class Prepared(Struct):
    """The work that depends on a problem's matrices alone: their check, scaling and factorisation."""

    splitting: Splitting  # of the general loop
    setup: Setup
    scaling: Scaling  # for judging residuals, even where the steps are not scaled
    pattern: tuple[jax.Array, jax.Array, jax.Array]
    fault: jax.Array
    reused: bool = static()
    exact: Shared | None = None  # the work of the exact resolvent, where that is planned
    asked: bool = static(default=False)  # whether the user chose the splitting
    # Whether terms could move into the matrices. In a pickle without this field, they stand as written.
    rewrites: bool = static(default=False)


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
    undecided: jax.Array  # whether a rescue could have gone on
    certificate: jax.Array  # a ray, and then Farkas weights
    primal_weight: jax.Array
    # For the derivative: steps of F's prox under which x and τμ are equally large, and ones that equilibrate.
    natural_steps: jax.Array
    equilibrated_steps: jax.Array
    least_sizes: jax.Array  # against which the errors of tiny entries of x and λ are judged
    # After pivots: the argument of F's prox at those steps, and the last factor in the user's units.
    prox_argument: jax.Array | None
    basis: Basis | None

    @classmethod
    def blank(cls, form: Form, dtype: Any) -> "Outcome":
        (rows, size), number, count = form.K.shape, jnp.zeros((), dtype), jnp.int32(0)
        vector = jnp.zeros(size + rows, dtype)
        basis = Basis.empty(jnp.zeros((size, size), dtype), size + rows)
        point, no = form.point(vector, vector), jnp.asarray(False)
        return cls(
            point, number, count, count, count, no, vector, number, vector, vector, vector, vector, basis
        )


def laid_out(structure: Structure, plan: Plan) -> Structure:
    """With its maps as the algorithm wants them."""
    return structure.dense() if plan.algorithm is Algorithm.ACTIVE_SET else structure.compact()


def prepare(
    structure: Structure, splitting: Splitting, options: Options, plan: Plan, reused: bool, deferred: bool
) -> Prepared:
    """If `deferred`, the general loop sets up the splitting itself."""
    pivots = plan.algorithm is Algorithm.ACTIVE_SET
    nonlinear, structure = faults.nonlinear_fault(structure), laid_out(structure, plan)
    structure = structure if pivots else operators.seldom_used(structure)
    fault = faults.worst(nonlinear, faults.matrix_fault(structure, factorised_later=pivots))
    # Waiting for the fault also keeps all LAPACK calls in one chain; two chains can deadlock a CPU.
    fault, sound, scaling = fuse((fault, fault == Fault.NONE, equilibrate(structure)), scalars_only=True)
    scaling = jax.tree.map(lambda v: jnp.where(sound, v, 1), scaling)
    exact = ExactResolvent().shared_work(structure, scaling, reused) if pivots else None
    if exact and exact.factor:
        fault = faults.worst(fault, faults.fault_if(exact.factor.shift == jnp.inf, Fault.INDEFINITE))
    metric = scaling if options.scale and not splitting.fixed else unit_scaling(structure)
    return Prepared(
        splitting=splitting,
        setup=Setup(metric) if deferred or pivots else splitting.setup(structure, metric, reused),
        scaling=scaling,
        pattern=structure.pattern,
        fault=fault,
        reused=reused,
        exact=exact,
    )


def defers_setup(form: Form, splitting: Splitting, options: Options, plan: Plan) -> bool:
    """Whether most solves end before they need the splitting's own set-up."""
    return plan.algorithm is not Algorithm.FAST_FB or reweighting.applies(form, splitting, options, False)


def run(
    options: Options, plan: Plan, prepared: Prepared, structure: Structure, instance: Instance
) -> Outcome:
    form = instance.form.replace(structure=structure.with_pattern(prepared.pattern)).compact()
    pivots = plan.algorithm is Algorithm.ACTIVE_SET
    in_blocks = prepared.reused and has_large_matrices(form) and not pivots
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
        options=options._replace(rescue=plan.rescue, algorithm=plan.algorithm),
        in_blocks=in_blocks,
    )
    fault = faults.worst(prepared.fault, instance.fault, faults.vector_fault(form, instance.start.x))
    refused = jnp.where(fault == Fault.EMPTY_DOMAIN, Status.INFEASIBLE, Status.INVALID_INPUT)
    status = jnp.where(fault == Fault.NONE, RUNNING, refused).astype(jnp.int32)
    fault, status = fuse((fault, status))
    start = representation.nearer(data, instance.start)
    if not pivots:
        return _outcome(data, plan, stages.iterate(data, start, status, lipschitz), fault, None)
    shared = prepared.exact or ExactResolvent().shared_work(form.structure, prepared.scaling, False)
    end, basis = active_set.iterate(data, shared, start, status)
    fault = faults.worst(fault, faults.fault_if(end.status == Status.INVALID_INPUT, Fault.INDEFINITE))
    if plan.rescue:
        undecided = (end.status == Status.MAX_ITER) & (end.iterations < options.max_iter)
        end = stages.resume(data, active_set.handed_over(data, end, undecided))
    return _outcome(data, plan, end, fault, basis)


def _outcome(data: SolverData, plan: Plan, end: Progress, fault: jax.Array, basis: Basis | None) -> Outcome:
    form, scales, (point, residuals) = data.form, data.scales, end.current
    point = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v) & (fault == Fault.NONE), v, 0), point)
    forgiven = (end.status == Status.SOLVED) & (residuals.total > data.tol)
    residual = jnp.where(forgiven, residuals.lenient, residuals.total)
    weight = residuals.size_ratio(scales)
    steps = scales.steps(weight if form.structure.quadratic else jnp.maximum(weight, end.steps.lipschitz))
    steps = steps if end.prox_steps is None else end.prox_steps
    is_x = jnp.arange(len(steps)) < point.size
    proof = end.status == jnp.where(is_x, jnp.int32(Status.UNBOUNDED), jnp.int32(Status.INFEASIBLE))
    column, row = form.split(scales.units)
    size = jnp.minimum(residuals.primal_size, SIZE_SPREAD * scales.typical_primal)
    seen = into_kinks(form, point, scales.units, size, residuals.dual_size) if basis else point
    equilibrated = equilibrated_steps(form if basis else operators.seldom_used(form), seen, steps)
    alone = not plan.rescue and plan.algorithm is not Algorithm.FAST_FB
    return Outcome(
        point=point,
        residual=jnp.where(end.seeking_feasibility, jnp.inf, residual),
        iterations=end.iterations,
        status=end.status,
        fault=fault,
        undecided=alone & (end.status == Status.MAX_ITER) & (end.iterations < data.options.max_iter),
        certificate=normalised(jnp.where(proof, end.certificate, 0)),
        primal_weight=end.steps.primal_weight,
        natural_steps=steps,
        equilibrated_steps=equilibrated,
        least_sizes=join(scales.tol * scales.typical_primal * column, scales.typical_dual / row),
        prox_argument=seen.primal + equilibrated * seen.multipliers,
        basis=basis,
    )
