"""The optimality condition z = Π(z − L(z)) around a solution, and linear solves with its Jacobian.

z is (x, λ) in units of the natural steps, Π is the pair of proxes and L(x, λ) = (∇h + Kᵀλ, b − Kx).
The Jacobian is N = I − E + E·L′, with E = Π′.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from fastfb_jax.base import loops, meshes
from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import PyTree, Struct
from fastfb_jax.engine import batching, newton
from fastfb_jax.linalg import krylov, least_squares
from fastfb_jax.linalg.krylov import Answer, Map
from fastfb_jax.linalg.operators import may_be_sharded
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.saddle import Weights, cholesky_solve
from fastfb_jax.problems.form import Form, Point

_MOST_KRYLOV_STEPS = 20_000
_MOST_KRYLOV_STEPS_WITH_FACTOR = 50


class Optimality(Struct):
    """With `smoothing` κ, this is the condition of one proximal step of length 1/κ from the solution."""

    form: Form
    point: Point
    tau: jax.Array
    sigma: jax.Array
    usable: jax.Array
    smoothing: jax.Array | None

    @property
    def units(self) -> jax.Array:
        return jnp.sqrt(jnp.concatenate([self.tau, self.sigma]))

    def pack(self, x: jax.Array, dual: jax.Array) -> jax.Array:
        return jnp.concatenate([x, dual]) / self.units

    def unpack(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return z[: len(self.tau)] * jnp.sqrt(self.tau), z[len(self.tau) :] * jnp.sqrt(self.sigma)

    def operator(self, z: jax.Array) -> jax.Array:
        """L(z), less its value at the solution: this is only ever differentiated there."""
        form, (x, dual) = self.form, self.unpack(z)
        slope, violation = form.gradient(x) + form.K.adjoint(dual), form.constraint(x)
        if self.smoothing is not None:
            slope, violation = slope + self.smoothing * x, violation - self.smoothing * dual
        value = self.units * jnp.concatenate([slope, -violation])
        return jnp.where(self.usable, value - lax.stop_gradient(value), 0)

    @property
    def certificates(self) -> jax.Array:
        """z − L(z) at the solution, free of the point's residuals, so that E is taken on the right piece."""
        point = self.point
        return self.pack(point.x + self.tau * point.mu, point.dual + self.sigma * point.u)

    def descend(self, z: jax.Array) -> jax.Array:
        """z − L(z)."""
        return self.certificates + (z - lax.stop_gradient(z)) - self.operator(z)

    def shifted(self, shift: jax.Array) -> "Optimality":
        """The system whose E is taken this far from the certificates."""
        on_x, on_dual = self.unpack(shift)
        mu, u = self.point.mu + on_x / self.tau, self.point.u + on_dual / self.sigma
        return self.replace(point=self.point._replace(mu=mu, u=u))

    def proxes(self, v: jax.Array) -> jax.Array:
        on_x, on_dual = self.unpack(v)
        if self.smoothing is None:
            x = self.form.f.prox(on_x, self.tau)
        else:
            # The prox of f's Moreau envelope, shifted so that its gradient at the solution is still μ.
            x = (
                on_x
                - self.tau
                * self.form.primal_prox(on_x + self.smoothing * self.point.mu, self.tau + self.smoothing)[1]
            )
        return self.pack(x, self.form.dual_prox(on_dual, self.sigma)[1])

    def residual(self, z: jax.Array) -> jax.Array:
        return z - self.proxes(self.descend(z))

    @property
    def z(self) -> jax.Array:
        return self.pack(self.point.x, self.point.dual)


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
    if form.has_objective:
        return _Solver("MINRES", lambda _: None, _solve_symmetrised)
    return _Solver("generalised conjugate residuals", lambda _: None, _solve_general)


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
    slope = _slope(system)
    known = jnp.where(slope == 0, rhs, 0)
    answer = solve(rhs - (known if transposed else _jacobian(system, False, lambda v: slope * v)(known)))
    return answer._replace(x=answer.x + known)


def _slope(system: Optimality) -> jax.Array:
    """E, where it is diagonal."""
    return jax.jvp(system.proxes, (system.certificates,), (varying(jnp.ones_like(system.z)),))[1]


def _compact(system: Optimality) -> Optimality:
    return system.replace(form=system.form.compact())


def _give(system: Optimality) -> float:
    """The regularisation of held entries and active rows in a factorisation, which the Krylov steps remove."""
    return 1e-7 if system.form.dtype == jnp.float64 else 1e-3


def _ridge(system: Optimality, wide: bool = False) -> float:
    """That of free entries. A wide system divides by it."""
    if system.form.dtype == jnp.float64:
        return 1e-6 if wide else 1e-9
    return 1e-3 if wide else 3e-5


def _derivative(function: Map, at: jax.Array, transposed: bool = False) -> Map:
    if not transposed:
        return jax.linearize(function, at)[1]
    pullback = jax.vjp(function, at)[1]
    return lambda v: pullback(v)[0]


def _jacobian(system: Optimality, transposed: bool = False, slope: Map | None = None) -> Map:
    """N or its transpose, summed in an order in which no small curvature is lost beside the identity."""
    E = slope or _derivative(system.proxes, system.certificates, transposed)
    operator = _derivative(system.operator, system.z, transposed)
    return lambda v: (v - E(v)) + (operator(E(v)) if transposed else E(operator(v)))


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
    return answer._replace(converged=answer.converged & (length <= size * jnp.finfo(rhs.dtype).eps ** (-1 / 3)))


def _factorise_saddle(system: Optimality) -> PyTree:
    give, size, kappa = _give(system), len(system.tau), 0 if system.smoothing is None else system.smoothing
    saddle = newton.saddle_at(system.form, system.point.x)
    slope = _slope(system)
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

    return _preconditioned(system, _jacobian(system, transposed, lambda v: slope * v), near_inverse, rhs, tol)


def dense_jacobian(system: Optimality) -> jax.Array:
    """N as a matrix."""
    identity = varying(jnp.eye(system.z.size, dtype=system.z.dtype))
    jacobian, structure = _jacobian(system), system.form.structure
    # A sparse product needs a temporary for each nonzero and column, so many columns go in blocks.
    work = sum(m.cost for m in (structure.K, structure.B, structure.P) if m is not None and not m.stored)
    # And all columns at once would need as much memory on each device as the whole of a sharded matrix.
    block = min(max(2**25 // max(work, 1), 1), -(-len(identity) // meshes.device_count(system.form)))
    if block == len(identity):
        return jax.vmap(jacobian, out_axes=1)(identity)
    return batching.map_in_blocks(jacobian, identity, block).T


def _factorise_dense(system: Optimality) -> PyTree:
    matrix = dense_jacobian(system)
    return jax.scipy.linalg.lu_factor(matrix + _ridge(system) * jnp.eye(len(matrix), dtype=matrix.dtype))


def _solve_by_dense(
    system: Optimality, factors: PyTree, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    near_inverse = functools.partial(jax.scipy.linalg.lu_solve, factors, trans=int(transposed))
    return _preconditioned(system, _jacobian(system, transposed), near_inverse, rhs, tol)


def _solve_general(system: Optimality, factors: None, rhs: jax.Array, tol: Any, transposed: bool) -> Answer:
    return krylov.gcr(_jacobian(system, transposed), None, rhs, tol, _MOST_KRYLOV_STEPS)


def _solve_symmetrised(
    system: Optimality, factors: None, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    """With T = I − L′, N⁻¹ = I + E·S⁻¹·E·T for S = E − E·T·E, which a sign on λ makes symmetric."""
    slope = _derivative(system.proxes, system.certificates)
    descend = _derivative(system.descend, system.z, transposed)
    sign = jnp.where(jnp.arange(rhs.size) < len(system.tau), 1, -1).astype(rhs.dtype)
    right = slope(rhs if transposed else descend(rhs))
    found = krylov.minres(
        lambda v: sign * slope(v - descend(slope(v))), sign * right, tol, _MOST_KRYLOV_STEPS
    )
    inner = slope(found.x)
    return Answer(rhs + (descend(inner) if transposed else inner), found.converged, sign * found.unreachable)
