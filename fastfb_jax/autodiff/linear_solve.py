"""Linear solves with the Jacobian N of the optimality condition, which `optimality` defines."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from fastfb_jax.autodiff.adjoint_steps import solve_by_steps
from fastfb_jax.autodiff.optimality import Optimality
from fastfb_jax.base import batching, loops, platform, settings
from fastfb_jax.base.batching import Batch, Program
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import PyTree, instances
from fastfb_jax.compat.closures import Traced
from fastfb_jax.engine.newton.system import (
    analyse,
    can_factorise,
    has_sparse_factor,
    hessian_weights,
    is_small,
    kkt_system_at,
)
from fastfb_jax.engine.precision import is_self_contained
from fastfb_jax.functions.atoms import Kind
from fastfb_jax.linalg import krylov, least_squares, refinement
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import Usage
from fastfb_jax.linalg.kkt.system import Weights
from fastfb_jax.linalg.lanczos import Map
from fastfb_jax.linalg.operators import may_be_sharded
from fastfb_jax.linalg.products import dot
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.refinement import Answer
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.pieces import is_curved
from fastfb_jax.problems.point import join

# The factor's regularisation, which refinement removes: of active rows, and of free entries. Held entries and
# inactive rows get only a rounding, or it would not be one multiple of the identity on a null space.
ACTIVE_REGULARISATION = settings.ByPrecision(1e-7, 1e-3)
FREE_REGULARISATION = settings.ByPrecision(1e-9, 3e-5)
# The dual reduction divides by the latter.
FREE_DUAL_REGULARISATION = settings.ByPrecision(1e-6, 1e-3)
# Up to this size of the system, singular values cost no more than a few Krylov solves.
SMALL_SVD = 128
MAX_KRYLOV_STEPS = 20_000
MAX_PRECONDITIONED_STEPS = 50
# Refinement with a float32 factor may gain less than a digit a step.
COMPENSATED_STEPS = 20
# The error of its residuals, 2⁻³⁵, times the largest condition number at which it converges. Small entries
# can move by so much for ever, and float32's singular values would take such a system for singular.
COMPENSATED_NOISE = 2.0**-12


def is_dense(form: Form) -> bool:
    """Whether N may be formed. Beside a smaller factor, it is not worth gathering a sharded matrix."""
    sharded = any(map(may_be_sharded, form.structure.kkt_system().maps))
    return sum(form.K.shape) <= settings.MAX_DENSE_JACOBIAN and not (sharded and _has_kkt_factor(form))


def _doubts_go_to_svd(form: Form) -> bool:
    """Beside a sparse factor, singular values cost hundreds of solves, so they wait until it has failed."""
    large = sum(form.K.shape) > 2 * SMALL_SVD and form.dtype == jnp.float64
    return is_dense(form) and not (large and has_sparse_factor(form))


def _has_kkt_factor(form: Form) -> bool:
    """For a small prox that is not separable, forming N costs less than finding the eigenvectors of E."""
    unknown = not form.separable and any(outline.of_kind(Kind.UNKNOWN) for outline in form.outlines())
    small = settings.MAX_DENSE_JACOBIAN if unknown else SMALL_SVD
    return (form.separable or sum(form.K.shape) > small) and can_factorise(form)


class _Route(NamedTuple):
    name: str
    factorise: Callable[[Optimality], PyTree]
    solve: Callable[..., Answer]


def can_use_basis(form: Form) -> bool:
    """Whether the factor of the pivots is that of N. Where F is curved, it holds that curvature too."""
    return not is_curved(form)


def takes_steps(form: Form) -> bool:
    """Whether the derivative is found by `adjoint_steps`."""
    return form.dtype == jnp.float32 and form.restores_image and not (_has_kkt_factor(form) or is_dense(form))


def _route(form: Form, with_basis: bool) -> _Route:
    if with_basis:
        return _Route("the final factor of the pivots", lambda _: None, solve_by_basis)
    if _has_kkt_factor(form):
        return _Route(analyse(form).description, _factorise_kkt, _solve_by_kkt)
    if is_dense(form):
        return _Route("an LU factorisation", _factorise_lu, _solve_by_lu)
    name = "MINRES" if form.has_objective else "generalised conjugate residuals"
    return _Route(
        "the solver's own steps" if takes_steps(form) else name, lambda _: None, _solve_unfactorised
    )


def linear_solver(form: Form, pivots: bool) -> str:
    return _route(form, pivots and can_use_basis(form)).name


def solve_linearised(
    system: Optimality, rhs: jax.Array, tol: jax.Array, transposed: bool, pivoting: tuple[str, ...] = ()
) -> Answer:
    """Solve with N or its transpose: by a factorisation if that is small, and else matrix-free.

    A regularised factor cannot tell small curvature from none. So where N can be formed, its singular values
    decide every case that is not plainly regular. On the `pivoting` platforms, the basis is the factor.
    """
    form, pivoting = system.form, pivoting if system.basis else ()
    routes = {name: _route(form, name in pivoting) for name in platform.PLATFORMS}
    on_cpu = Batch.NATIVE if "cpu" in pivoting else Batch.TOGETHER if is_small(form) else Batch.IN_TURN

    def by_factor(name: str) -> Program:
        def prepare(system: Optimality, reused: bool) -> tuple[Optimality, PyTree]:
            if name in pivoting:
                system = system.replace(form=system.form.replace(structure=system.form.structure.dense()))
            system = system.compact()
            return system, routes[name].factorise(system)

        def run(work: tuple[Optimality, PyTree], own: tuple[jax.Array, jax.Array]) -> Answer:
            solve = functools.partial(routes[name].solve, *work, tol=own[1], transposed=transposed)
            return _held_apart(work[0], solve, own[0], transposed)

        batch = on_cpu if name == "cpu" else Batch.TOGETHER
        return Program(prepare, run, batch, batch)

    def by_svd(system: Optimality, rhs: jax.Array) -> Answer:
        system = system.compact()
        solve = functools.partial(least_squares.by_svd, system.dense_jacobian(transposed))
        return _held_apart(system, lambda r: solve(r, system.form.separable), rhs, transposed)

    def where_needed(_: str) -> Program:
        def run(system: Optimality, own: tuple[jax.Array, Answer]) -> Answer:
            return batching.rarely(by_svd)(system.usable & ~own[1].converged, system, *own)

        return Program(lambda system, _: system, run, Batch.TOGETHER, Batch.TOGETHER)

    def staged(program_for: Callable[[str], Program], *args: PyTree) -> Answer:
        now = functools.partial(batching.traced_now, program_for)
        if not is_self_contained(form):
            return now(*args)
        if loops.manual_axes() and instances(Traced, form):
            # Under `shard_map`, JAX's linear solve later changes the types that a closure was staged for.
            return batching.instancewise(now)(*args)
        return batching.traced_once(program_for, Answer(rhs, jnp.asarray(False), rhs), *args)

    answer = staged(by_factor, system, (rhs, tol))
    return staged(where_needed, system.replace(basis=None), (rhs, answer)) if is_dense(form) else answer


def _held_apart(
    system: Optimality, solve: Callable[[jax.Array], Answer], rhs: jax.Array, transposed: bool
) -> Answer:
    """N is the identity on held entries and free rows. Taken out first, their size cannot excuse the rest."""
    if not system.form.separable:
        return solve(rhs)
    known = jnp.where(system.prox_diagonal() == 0, rhs, 0)
    answer = solve(rhs - (known if transposed else system.jacobian()(known)))
    return answer._replace(x=answer.x + known)


def _preconditioned(
    system: Optimality, near_inverse: Map, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    """Krylov steps. If doubts go to singular values, refinement comes first and only regular cases count."""
    dense, jacobian = _doubts_go_to_svd(system.form), system.jacobian(transposed)

    def by_krylov(_: Any = None) -> Answer:
        steps = MAX_PRECONDITIONED_STEPS
        answer = refinement.twice(lambda r: krylov.gcr(jacobian, near_inverse, r, tol, steps), jacobian, rhs)
        if not dense:
            return answer
        exact = refinement.at_rounding(*tally(peaks=[rhs - jacobian(answer.x), answer.x, rhs]))
        return Answer(x=answer.x, converged=answer.converged & exact, unreachable=jnp.zeros_like(rhs))

    if not dense:
        return by_krylov()
    if rhs.dtype == jnp.float64:
        answer = refinement.richardson(jacobian, near_inverse, rhs)
        if len(rhs) > SMALL_SVD:
            answer = loops.when(~answer.converged, by_krylov, answer)
    else:
        answer = by_krylov()
    return _if_plainly_regular(answer, rhs)


def _if_plainly_regular(answer: Answer, rhs: jax.Array) -> Answer:
    length, size = tally(peaks=[answer.x, rhs])
    return answer._replace(
        converged=answer.converged & (length <= size * jnp.finfo(rhs.dtype).eps ** (-1 / 3))
    )


def solve_by_basis(
    system: Optimality,
    factors: None,
    rhs: jax.Array,
    tol: Any,
    transposed: bool,
    steps: int = COMPENSATED_STEPS,
    noise: float = COMPENSATED_NOISE,
) -> Answer:
    """It counts only if its active rows are those that E holds, which degeneracy can prevent."""
    basis, E, units, sign = system.basis, system.prox_diagonal(), system.units, -1 if transposed else 1
    assert basis is not None
    form, L = system.form, system.operator_jacobian(transposed)

    def near_inverse(r: jax.Array) -> jax.Array:
        # The rows of N that E keeps say that Hx + Kᵀλ and −Kx are given, while the held entries are zero.
        given = E * r / units
        x = dot(basis.by_slot(jnp.where(system.is_x, 0, -sign * given)), basis.T)
        coordinates, move, *_ = basis.direction(form.split(given)[0] - form.structure.curvature(x))
        z = (
            E
            * jnp.where(system.is_x, jnp.pad(x + move, (0, form.b.size)), sign * basis.by_row(coordinates))
            / units
        )
        return z + (1 - E) * (r - L(z) if transposed else r)

    if form.dtype == jnp.float64:
        answer = refinement.richardson(system.jacobian(transposed), near_inverse, rhs)
        answer = _if_plainly_regular(answer, rhs)
    else:
        answer = refinement.richardson(system.jacobian(transposed, True), near_inverse, rhs, steps, noise)
    agrees = jnp.all((basis.slots >= 0) == ((E == 0) == system.is_x))
    return answer._replace(converged=answer.converged & agrees)


def _pooled_units(system: Optimality) -> jax.Array:
    return system.form.pool(system.units) if system.form.scalable else system.units


def _factorise_kkt(system: Optimality) -> PyTree:
    form, held = system.form, jnp.finfo(system.form.dtype).eps
    free = FREE_DUAL_REGULARISATION if analyse(form).inverts_x_weights else FREE_REGULARISATION
    least = jnp.where(system.is_x, free(form.dtype), ACTIVE_REGULARISATION(form.dtype)).astype(form.dtype)
    (Q, E), steps = system.diagonalised(), _pooled_units(system) ** 2
    # Those of f and of g*, whose weights are the inverse of g's.
    weights = hessian_weights(E, Q.diagonal(steps), held, least)
    weights = weights if system.smoothing is None else weights + system.smoothing
    sides = Weights(*form.split(jnp.where(system.is_x, weights, 1 / weights)))
    kkt = kkt_system_at(form, system.point.x).rotated(Q.scaled(form.factors(system.steps)))
    solver = choose_solver(kkt, Usage.ONCE).solver.setup(kkt, sides)
    return solver, sides, solver.factor(kkt, sides), Q, E


def _solve_by_kkt(system: Optimality, factors: PyTree, rhs: jax.Array, tol: Any, transposed: bool) -> Answer:
    (solver, weights, factor, Q, E), form = factors, system.form
    kkt = kkt_system_at(form, system.point.x).rotated(Q.scaled(form.factors(system.steps)))
    # N is E times the KKT system, whose transpose differs only in the sign of λ.
    softened, sign = E + jnp.finfo(form.dtype).eps * (1 - E), -1 if transposed else 1

    units = Q.diagonal(_pooled_units(system))
    plain, soft = fuse((1 / units, 1 / (softened * units)))
    before, after = (plain, soft) if transposed else (soft, plain)

    def near_inverse(r: jax.Array) -> jax.Array:
        on_x, on_rows = form.split(before * Q.into(r))
        x, dual = solver.solve(kkt, weights, factor, on_x, -sign * on_rows)
        return Q.back(after * join(x, sign * dual))

    return _preconditioned(system, near_inverse, rhs, tol, transposed)


def _factorise_lu(system: Optimality) -> PyTree:
    matrix = system.dense_jacobian()
    ridge = FREE_REGULARISATION(matrix.dtype) * jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.lu_factor(matrix + ridge)


def _solve_by_lu(system: Optimality, factors: PyTree, rhs: jax.Array, tol: Any, transposed: bool) -> Answer:
    near_inverse = functools.partial(jax.scipy.linalg.lu_solve, factors, trans=int(transposed))
    return _preconditioned(system, near_inverse, rhs, tol, transposed)


def _solve_unfactorised(
    system: Optimality, factors: None, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    if system.course is not None:
        return solve_by_steps(system, rhs, tol, transposed, MAX_KRYLOV_STEPS)
    return solve_by_products(system, rhs, tol, transposed, MAX_KRYLOV_STEPS)


def solve_by_products(system: Optimality, rhs: jax.Array, tol: Any, transposed: bool, steps: Any) -> Answer:
    """With T = I − L′, N⁻¹ = I + E·S⁻¹·E·T for S = E − E·T·E, which a sign on λ makes symmetric."""
    if not system.form.has_objective:
        return krylov.gcr(system.jacobian(transposed), None, rhs, tol, steps)
    E, L = system.prox_jacobian(), system.operator_jacobian(transposed)
    sign = jnp.where(system.is_x, 1, -1).astype(rhs.dtype)

    def T(v: jax.Array) -> jax.Array:
        return v - L(v)

    found = krylov.minres(
        lambda v: sign * E(v - T(E(v))), sign * E(rhs if transposed else T(rhs)), tol, steps
    )
    inner = E(found.x)
    x = rhs + (T(inner) if transposed else inner)
    return Answer(x=x, converged=found.converged, unreachable=sign * found.unreachable)
