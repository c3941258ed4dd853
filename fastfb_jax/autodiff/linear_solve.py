"""Linear solves with the Jacobian N of the optimality condition, which `optimality` defines."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from fastfb_jax.autodiff.optimality import Optimality
from fastfb_jax.base import batching, loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import PyTree
from fastfb_jax.engine.newton.system import (
    analyse,
    can_factorise,
    cpu_blocks,
    hessian_weights,
    is_small,
    kkt_system_at,
)
from fastfb_jax.linalg import krylov, least_squares, refinement
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import Usage
from fastfb_jax.linalg.kkt.system import Weights
from fastfb_jax.linalg.lanczos import Map
from fastfb_jax.linalg.operators import may_be_sharded
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.refinement import Answer
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import join


def is_dense(form: Form) -> bool:
    """Whether N may be formed. Beside a smaller factor, it is not worth gathering a sharded matrix."""
    sharded = any(map(may_be_sharded, form.structure.kkt_system().maps))
    return sum(form.K.shape) <= settings.MAX_DENSE_JACOBIAN and not (sharded and _has_kkt_factor(form))


def _has_kkt_factor(form: Form) -> bool:
    """For a small prox that is not separable, forming N costs less than finding the eigenvectors of E."""
    return (form.separable or sum(form.K.shape) > settings.MAX_DENSE_JACOBIAN) and can_factorise(form)


class _Route(NamedTuple):
    name: str
    factorise: Callable[[Optimality], PyTree]
    solve: Callable[..., Answer]


def _route(form: Form) -> _Route:
    if _has_kkt_factor(form):
        return _Route(analyse(form).description, _factorise_kkt, _solve_by_kkt)
    if is_dense(form):
        return _Route("an LU factorisation", _factorise_lu, _solve_by_lu)
    name = "MINRES" if form.has_objective else "generalised conjugate residuals"
    return _Route(name, lambda _: None, _solve_unfactorised)


def linear_solver(form: Form) -> str:
    return _route(form).name


def solve_linearised(system: Optimality, rhs: jax.Array, tol: jax.Array, transposed: bool) -> Answer:
    """Solve with N or its transpose: by a factorisation if that is small, and else matrix-free.

    A regularised factor cannot tell small curvature from none. So where N can be formed, its singular values
    decide every case that is not plainly regular.
    """
    _, factorise, solve = _route(system.form)

    def run(factors: PyTree, system: Optimality, own: tuple[jax.Array, jax.Array]) -> Answer:
        system, (rhs, tol) = system.compact(), own
        return _held_apart(system, lambda r: solve(system, factors, r, tol, transposed), rhs, transposed)

    def by_svd(system: Optimality, rhs: jax.Array) -> Answer:
        system = system.compact()
        solve = functools.partial(least_squares.by_svd, system.dense_jacobian(transposed))
        return _held_apart(system, lambda r: solve(r, system.form.separable), rhs, transposed)

    small = is_small(system.form)
    answer = batching.with_shared_work(
        lambda system, _: factorise(system.compact()), run, (small, small), cpu_blocks(system.form)
    )(system, (rhs, tol))
    if not is_dense(system.form):
        return answer
    return batching.rarely(by_svd)(system.usable & ~answer.converged, system, rhs, answer)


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
    """Plain refinement, and Krylov steps where that is slow. If N can be formed, only regular cases count."""
    dense, jacobian = is_dense(system.form), system.jacobian(transposed)

    def by_krylov(_: Any = None) -> Answer:
        steps = settings.MAX_PRECONDITIONED_STEPS
        answer = refinement.twice(lambda r: krylov.gcr(jacobian, near_inverse, r, tol, steps), jacobian, rhs)
        if not dense:
            return answer
        exact = refinement.at_rounding(*tally(peaks=[rhs - jacobian(answer.x), answer.x, rhs]))
        return Answer(x=answer.x, converged=answer.converged & exact, unreachable=jnp.zeros_like(rhs))

    if rhs.dtype == jnp.float64:
        answer = refinement.richardson(jacobian, near_inverse, rhs)
        if not (dense and len(rhs) <= settings.SMALL_SVD):
            answer = loops.when(~answer.converged, by_krylov, answer)
    else:
        answer = by_krylov()
    if not dense:
        return answer
    length, size = tally(peaks=[answer.x, rhs])
    return answer._replace(
        converged=answer.converged & (length <= size * jnp.finfo(rhs.dtype).eps ** (-1 / 3))
    )


def _factorise_kkt(system: Optimality) -> PyTree:
    form, held = system.form, settings.HELD_REGULARISATION(system.form.dtype)
    free = (
        settings.FREE_DUAL_REGULARISATION if analyse(form).inverts_x_weights else settings.FREE_REGULARISATION
    )
    least = jnp.where(system.is_x, free(form.dtype), held).astype(form.dtype)
    (Q, E), steps = system.diagonalised(), system.units**2
    # Those of f and of g*, whose weights are the inverse of g's.
    weights = hessian_weights(E, Q.diagonal(steps), held, least)
    weights = weights if system.smoothing is None else weights + system.smoothing
    sides = Weights(*form.split(jnp.where(system.is_x, weights, 1 / weights)))
    kkt = kkt_system_at(form, system.point.x).rotated(Q)
    solver = choose_solver(kkt, Usage.ONCE).solver.setup(kkt, sides)
    return solver, sides, solver.factor(kkt, sides), Q, E


def _solve_by_kkt(system: Optimality, factors: PyTree, rhs: jax.Array, tol: Any, transposed: bool) -> Answer:
    (solver, weights, factor, Q, E), form = factors, system.form
    kkt = kkt_system_at(form, system.point.x).rotated(Q)
    # N is E times the KKT system, whose transpose differs only in the sign of λ.
    softened, sign = E + settings.HELD_REGULARISATION(form.dtype) * (1 - E), -1 if transposed else 1

    units = Q.diagonal(system.units)
    plain, soft = fuse((1 / units, 1 / (softened * units)))
    before, after = (plain, soft) if transposed else (soft, plain)

    def near_inverse(r: jax.Array) -> jax.Array:
        on_x, on_rows = form.split(before * Q.into(r))
        x, dual = solver.solve(kkt, weights, factor, on_x, -sign * on_rows)
        return Q.back(after * join(x, sign * dual))

    return _preconditioned(system, near_inverse, rhs, tol, transposed)


def _factorise_lu(system: Optimality) -> PyTree:
    matrix = system.dense_jacobian()
    ridge = settings.FREE_REGULARISATION(matrix.dtype) * jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.lu_factor(matrix + ridge)


def _solve_by_lu(system: Optimality, factors: PyTree, rhs: jax.Array, tol: Any, transposed: bool) -> Answer:
    near_inverse = functools.partial(jax.scipy.linalg.lu_solve, factors, trans=int(transposed))
    return _preconditioned(system, near_inverse, rhs, tol, transposed)


def _solve_unfactorised(
    system: Optimality, factors: None, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    return solve_by_products(system, rhs, tol, transposed, settings.MAX_KRYLOV_STEPS)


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
