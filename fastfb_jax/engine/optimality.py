"""Linear solves with the Jacobian N of the optimality condition, which `fixed_point` defines."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from fastfb_jax.base import loops
from fastfb_jax.base.struct import PyTree
from fastfb_jax.engine import batching, newton
from fastfb_jax.engine.fixed_point import Optimality, dense_jacobian, diagonal_slope, jacobian_of, linearised
from fastfb_jax.linalg import krylov, least_squares
from fastfb_jax.linalg.krylov import Answer, Map
from fastfb_jax.linalg.operators import may_be_sharded
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.saddle import Weights, cholesky_solve
from fastfb_jax.problems.form import Form

_MOST_KRYLOV_STEPS = 20_000
_MOST_KRYLOV_STEPS_WITH_FACTOR = 50


def is_dense(form: Form) -> bool:
    """Whether N may be formed. Beside a smaller factor, it is not worth gathering a sharded matrix."""
    structure = form.structure
    sharded = any(may_be_sharded(m) for m in (structure.K, structure.B, structure.P) if m is not None)
    return sum(form.K.shape) <= newton.MAX_DENSE_JACOBIAN and not (sharded and _has_saddle_factor(form))


def _has_saddle_factor(form: Form) -> bool:
    return newton.is_diagonal(form) and newton.can_factorise(form)


class _Solver(NamedTuple):
    name: str
    factorise: Callable[[Optimality], PyTree]
    solve: Callable[..., Answer]


def _solver(form: Form) -> _Solver:
    if _has_saddle_factor(form):
        return _Solver("a Cholesky factorisation", _factorise_saddle, _solve_by_saddle)
    if is_dense(form):
        return _Solver("an LU factorisation", _factorise_dense, _solve_by_dense)
    name = "MINRES" if form.has_objective else "generalised conjugate residuals"
    return _Solver(name, lambda _: None, _solve_unfactorised)


def linear_solver(form: Form) -> str:
    return _solver(form).name


def solve_linearised(system: Optimality, rhs: jax.Array, tol: jax.Array, transposed: bool) -> Answer:
    """Solve with N or its transpose: by a factorisation if that is small, and else matrix-free.

    A regularised factor cannot tell small curvature from none. So where N can be formed, its singular values
    decide every case that is not plainly regular.
    """
    _, factorise, solve = _solver(system.form)

    def run(factors: PyTree, system: Optimality, own: tuple[jax.Array, jax.Array]) -> Answer:
        system, (rhs, tol) = _compact(system), own
        return _held_apart(system, lambda r: solve(system, factors, r, tol, transposed), rhs, transposed)

    def by_svd(system: Optimality, rhs: jax.Array) -> Answer:
        system = _compact(system)
        matrix = dense_jacobian(system).T if transposed else dense_jacobian(system)
        exact = newton.is_diagonal(system.form)
        return _held_apart(system, lambda r: least_squares.by_svd(matrix, r, exact), rhs, transposed)

    answer = batching.with_shared_work(lambda system, _: factorise(_compact(system)), run)(system, (rhs, tol))
    if not is_dense(system.form):
        return answer
    return batching.rarely(by_svd)(system.usable & ~answer.converged, system, rhs, answer)


def _held_apart(
    system: Optimality, solve: Callable[[jax.Array], Answer], rhs: jax.Array, transposed: bool
) -> Answer:
    """N is the identity on held entries and free rows. Taken out first, their size cannot excuse the rest."""
    if not newton.is_diagonal(system.form):
        return solve(rhs)
    slope = diagonal_slope(system)
    known = jnp.where(slope == 0, rhs, 0)
    answer = solve(rhs - (known if transposed else jacobian_of(system, False, lambda v: slope * v)(known)))
    return answer._replace(x=answer.x + known)


def _compact(system: Optimality) -> Optimality:
    return system.replace(form=system.form.compact())


def _give(system: Optimality) -> float:
    """The regularisation of held entries and active rows in a factorisation, which refinement removes."""
    return 1e-7 if system.form.dtype == jnp.float64 else 1e-3


def _ridge(system: Optimality, wide: bool = False) -> float:
    """That of free entries. A wide system divides by it."""
    if system.form.dtype == jnp.float64:
        return 1e-6 if wide else 1e-9
    return 1e-3 if wide else 3e-5


def _preconditioned(system: Optimality, jacobian: Map, near_inverse: Map, rhs: jax.Array, tol: Any) -> Answer:
    """Plain refinement, and Krylov steps where that is slow. If N can be formed, only regular cases count."""
    dense = is_dense(system.form)

    def by_krylov(_: Any = None) -> Answer:
        steps = _MOST_KRYLOV_STEPS_WITH_FACTOR
        answer = krylov.refined(lambda r: krylov.gcr(jacobian, near_inverse, r, tol, steps), jacobian, rhs)
        if not dense:
            return answer
        exact = krylov.at_rounding(*tally(peaks=[rhs - jacobian(answer.x), answer.x, rhs]))
        return Answer(answer.x, answer.converged & exact, jnp.zeros_like(rhs))

    if rhs.dtype == jnp.float64:
        answer = krylov.richardson(jacobian, near_inverse, rhs)
        answer = loops.when(~answer.converged, by_krylov, answer)
    else:
        answer = by_krylov()
    if not dense:
        return answer
    length, size = tally(peaks=[answer.x, rhs])
    return answer._replace(
        converged=answer.converged & (length <= size * jnp.finfo(rhs.dtype).eps ** (-1 / 3))
    )


def _factorise_saddle(system: Optimality) -> PyTree:
    give, size, kappa = _give(system), len(system.tau), 0 if system.smoothing is None else system.smoothing
    saddle = newton.saddle_at(system.form, system.point.x)
    slope = diagonal_slope(system)
    floor = jnp.where(jnp.arange(len(slope)) < size, _ridge(system, saddle.wide), give)
    springs = newton.stiffness(slope, give, floor.astype(slope.dtype), 1 / system.units**2) + kappa
    weights = Weights(springs[:size], 1 / springs[size:])
    return saddle.factorise(weights, saddle.fixed_part()), weights, slope


def _solve_by_saddle(
    system: Optimality, factors: PyTree, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    factor, weights, slope = factors
    saddle, size = newton.saddle_at(system.form, system.point.x), len(system.tau)
    # N is E times the saddle system, whose transpose differs only in the sign of λ.
    softened, sign = slope + _give(system) * (1 - slope), -1 if transposed else 1

    def near_inverse(r: jax.Array) -> jax.Array:
        r = (r if transposed else r / softened) / system.units
        x, dual = saddle.solve(functools.partial(cholesky_solve, factor), weights, r[:size], -sign * r[size:])
        z = system.pack(x, sign * dual)
        return z / softened if transposed else z

    return _preconditioned(
        system, jacobian_of(system, transposed, lambda v: slope * v), near_inverse, rhs, tol
    )


def _factorise_dense(system: Optimality) -> PyTree:
    matrix = dense_jacobian(system)
    return jax.scipy.linalg.lu_factor(matrix + _ridge(system) * jnp.eye(len(matrix), dtype=matrix.dtype))


def _solve_by_dense(
    system: Optimality, factors: PyTree, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    near_inverse = functools.partial(jax.scipy.linalg.lu_solve, factors, trans=int(transposed))
    return _preconditioned(system, jacobian_of(system, transposed), near_inverse, rhs, tol)


def _solve_unfactorised(
    system: Optimality, factors: None, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    return solve_by_products(system, rhs, tol, transposed, _MOST_KRYLOV_STEPS)


def solve_by_products(system: Optimality, rhs: jax.Array, tol: Any, transposed: bool, steps: Any) -> Answer:
    """With T = I − L′, N⁻¹ = I + E·S⁻¹·E·T for S = E − E·T·E, which a sign on λ makes symmetric."""
    if not system.form.has_objective:
        return krylov.gcr(jacobian_of(system, transposed), None, rhs, tol, steps)
    slope = linearised(system.proxes, system.certificates)
    descend = linearised(system.descend, system.z, transposed)
    sign = jnp.where(jnp.arange(rhs.size) < len(system.tau), 1, -1).astype(rhs.dtype)
    right = slope(rhs if transposed else descend(rhs))
    found = krylov.minres(lambda v: sign * slope(v - descend(slope(v))), sign * right, tol, steps)
    inner = slope(found.x)
    return Answer(rhs + (descend(inner) if transposed else inner), found.converged, sign * found.unreachable)
