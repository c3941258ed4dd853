"""The optimality condition z = Π(z − L(z)) around a solution, and linear solves with its Jacobian.

z is (x, λ) in units of the natural steps, Π is the pair of proxes and L(x, λ) = (∇h + Kᵀλ, b − Kx).
The Jacobian is N = I − E + E·L′, with E = Π′.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import PyTree, Struct
from fastfb_jax.engine import batching, newton
from fastfb_jax.linalg import krylov
from fastfb_jax.linalg.krylov import Answer, Map
from fastfb_jax.linalg.saddle import Weights, cholesky_solve
from fastfb_jax.problems.form import Form, Point

_MOST_KRYLOV_STEPS = 20_000
_MOST_REFINEMENTS = 50


class Optimality(Struct):
    """With `smoothing` κ, this is the condition of one proximal step of length 1/κ from the solution."""

    form: Form
    point: Point
    defects: tuple[jax.Array, jax.Array]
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

    def descend(self, z: jax.Array) -> jax.Array:
        """z − L(z), less the point's own residuals, so that E is taken exactly at its certificates."""
        form, (x, dual) = self.form, self.unpack(z)
        slope = form.gradient(x) + form.K.adjoint(dual) - self.defects[0]
        violation = form.constraint(x) - self.defects[1]
        if self.smoothing is not None:
            slope += self.smoothing * (x - self.point.x)
            violation -= self.smoothing * (dual - self.point.dual)
        return jnp.where(self.usable, self.pack(x - self.tau * slope, dual + self.sigma * violation), 0)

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


def solve_linearised(system: Optimality, rhs: jax.Array, tol: jax.Array, transposed: bool) -> Answer:
    """Solve with N or its transpose: by a factorisation if that is small, and else matrix-free."""
    form = system.form
    factorise: Callable[..., PyTree]
    solve: Callable[..., Answer]
    if newton.is_diagonal(form) and newton.can_factorise(form):
        factorise, solve = _factorise_saddle, _solve_by_saddle
    elif rhs.size <= newton.MAX_DENSE_JACOBIAN:
        factorise, solve = _factorise_dense, _solve_by_dense
    else:
        factorise, solve = (lambda _: None), _solve_symmetrised if form.has_objective else _solve_general

    def run(factors: PyTree, system: Optimality, own: tuple[jax.Array, jax.Array]) -> Answer:
        return solve(_compact(system), factors, *own, transposed)

    return batching.with_shared_work(lambda system, _: factorise(_compact(system)), run)(system, (rhs, tol))


def _compact(system: Optimality) -> Optimality:
    return system.replace(form=system.form.compact())


def _give(system: Optimality) -> float:
    """The regularisation of a factorisation, which the Krylov steps then remove."""
    return 1e-6 if system.form.dtype == jnp.float64 else 1e-3


def _jacobian(function: Map, at: jax.Array, transposed: bool = False) -> Map:
    if not transposed:
        return jax.linearize(function, at)[1]
    pullback = jax.vjp(function, at)[1]
    return lambda v: pullback(v)[0]


def _refine(system: Optimality, precondition: Map, rhs: jax.Array, tol: Any, transposed: bool) -> Answer:
    return krylov.gcr(
        _jacobian(system.residual, system.z, transposed), precondition, rhs, tol, _MOST_REFINEMENTS
    )


def _factorise_saddle(system: Optimality) -> PyTree:
    give, size, ridge = _give(system), len(system.tau), 0 if system.smoothing is None else system.smoothing
    slope = _jacobian(system.proxes, system.descend(system.z))(varying(jnp.ones_like(system.z)))
    springs = newton.stiffness(slope, give, give, 1 / system.units**2) + ridge
    weights = Weights(springs[:size], 1 / springs[size:])
    saddle = newton.saddle_at(system.form, system.point.x)
    return saddle.factorise(weights, saddle.fixed_part()), weights, slope + give * (1 - slope)


def _solve_by_saddle(
    system: Optimality, factors: PyTree, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    factor, weights, slope = factors
    saddle, size = newton.saddle_at(system.form, system.point.x), len(system.tau)
    # N is E times the saddle system, whose transpose differs only in the sign of λ.
    sign = -1 if transposed else 1

    def precondition(r: jax.Array) -> jax.Array:
        r = (r if transposed else r / slope) / system.units
        x, dual = saddle.solve(functools.partial(cholesky_solve, factor), weights, r[:size], -sign * r[size:])
        z = system.pack(x, sign * dual)
        return z / slope if transposed else z

    return _refine(system, precondition, rhs, tol, transposed)


def _factorise_dense(system: Optimality) -> PyTree:
    identity = varying(jnp.eye(system.z.size, dtype=system.z.dtype))
    jacobian, structure = _jacobian(system.residual, system.z), system.form.structure
    # A sparse product needs a temporary for each nonzero and column, so many columns go in blocks.
    work = sum(m.cost for m in (structure.K, structure.B, structure.P) if m is not None and not m.stored)
    block = max(2**25 // max(work, 1), 1)
    if block >= len(identity):
        matrix = jax.vmap(jacobian, out_axes=1)(identity)
    else:
        matrix = batching.map_in_blocks(jacobian, identity, block).T
    return jax.scipy.linalg.lu_factor(matrix + _give(system) * identity)


def _solve_by_dense(
    system: Optimality, factors: PyTree, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    return _refine(
        system, lambda r: jax.scipy.linalg.lu_solve(factors, r, int(transposed)), rhs, tol, transposed
    )


def _solve_general(system: Optimality, factors: None, rhs: jax.Array, tol: Any, transposed: bool) -> Answer:
    jacobian = _jacobian(system.residual, system.z, transposed)
    return krylov.gcr(jacobian, None, rhs, tol, _MOST_KRYLOV_STEPS)


def _solve_symmetrised(
    system: Optimality, factors: None, rhs: jax.Array, tol: Any, transposed: bool
) -> Answer:
    """With T = I − L′, N⁻¹ = I + E·S⁻¹·E·T for S = E − E·T·E, which a sign on λ makes symmetric."""
    slope = _jacobian(system.proxes, system.descend(system.z))
    descend = _jacobian(system.descend, system.z, transposed)
    sign = jnp.where(jnp.arange(rhs.size) < len(system.tau), 1, -1).astype(rhs.dtype)
    right = slope(rhs if transposed else descend(rhs))
    found = krylov.minres(
        lambda v: sign * slope(v - descend(slope(v))), sign * right, tol, _MOST_KRYLOV_STEPS
    )
    inner = slope(found.x)
    return Answer(rhs + (descend(inner) if transposed else inner), found.converged)
