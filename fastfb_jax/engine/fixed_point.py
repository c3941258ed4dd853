"""The optimality condition z = Π(z − L(z)) around a solution, and its Jacobian.

z is (x, λ) in units of the natural steps, Π is the pair of proxes and L(x, λ) = (∇h + Kᵀλ, b − Kx).
The Jacobian is N = I − E + E·L′, with E = Π′.
"""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from fastfb_jax.base import meshes
from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import Struct
from fastfb_jax.engine import batching
from fastfb_jax.linalg.krylov import Map
from fastfb_jax.problems.form import Form, Point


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


def diagonal_slope(system: Optimality) -> jax.Array:
    """E, where it is diagonal."""
    return jax.jvp(system.proxes, (system.certificates,), (varying(jnp.ones_like(system.z)),))[1]


def linearised(function: Map, at: jax.Array, transposed: bool = False) -> Map:
    if not transposed:
        return jax.linearize(function, at)[1]
    pullback = jax.vjp(function, at)[1]
    return lambda v: pullback(v)[0]


def jacobian_of(system: Optimality, transposed: bool = False, slope: Map | None = None) -> Map:
    """N or its transpose, summed in an order in which no small curvature is lost beside the identity."""
    E = slope or linearised(system.proxes, system.certificates, transposed)
    operator = linearised(system.operator, system.z, transposed)
    return lambda v: (v - E(v)) + (operator(E(v)) if transposed else E(operator(v)))


def dense_jacobian(system: Optimality) -> jax.Array:
    """N as a matrix."""
    identity = varying(jnp.eye(system.z.size, dtype=system.z.dtype))
    jacobian, structure = jacobian_of(system), system.form.structure
    # A sparse product needs a temporary for each nonzero and column, so many columns go in blocks.
    work = sum(m.cost for m in (structure.K, structure.B, structure.P) if m is not None and not m.stored)
    # And all columns at once would need as much memory on each device as the whole of a sharded matrix.
    block = min(max(2**25 // max(work, 1), 1), -(-len(identity) // meshes.device_count(system.form)))
    if block == len(identity):
        return jax.vmap(jacobian, out_axes=1)(identity)
    return batching.map_in_blocks(jacobian, identity, block).T
