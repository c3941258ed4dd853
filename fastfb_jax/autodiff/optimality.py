"""The optimality condition z = Π(z − L(z)) around a solution, and its Jacobian.

z is (x, λ) in units of the steps, Π is the pair of the proxes of f and g*, and L(x, λ) = (∇h + Kᵀλ, b − Kx).
The Jacobian is N = I − E + E·L′, with E = Π′.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base import batching, meshes
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import Struct
from fastfb_jax.linalg.basis import Basis
from fastfb_jax.linalg.lanczos import Map
from fastfb_jax.linalg.rotations import Rotations
from fastfb_jax.problems.blocks import prox_eigenvalues
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point, join

# The temporaries of a Jacobian's columns are kept to this many entries.
JACOBIAN_WORKSPACE = 2**25


class Optimality(Struct):
    """With `smoothing` κ, this is the condition of one proximal step of length 1/κ from the solution."""

    form: Form
    point: Point
    steps: jax.Array  # (τ, 1/σ)
    roots: jax.Array  # of the steps
    units: jax.Array  # (√τ, √σ)
    # z − L(z) at the solution, free of the point's residuals, so that E is taken on the right piece.
    prox_argument: jax.Array
    usable: jax.Array
    smoothing: jax.Array | None
    diagonal: jax.Array | None = None  # E, where `compact` found it to be diagonal
    basis: Basis | None = None  # the last of the pivots, on a platform that takes them
    # The solve's last primal weight and its number of steps, where the derivative takes such steps again.
    course: tuple[jax.Array, jax.Array] | None = None

    @classmethod
    def at(
        cls, form: Form, point: Point, steps: jax.Array, usable: Any, smoothing: Any = None
    ) -> "Optimality":
        """The point and the steps are constants to a derivative."""
        point, steps = lax.stop_gradient((point, steps))
        roots = jnp.sqrt(steps)
        vectors: dict[str, Any] = {
            "steps": steps,
            "roots": roots,
            "units": jnp.where(jnp.arange(len(steps)) < point.size, roots, 1 / roots),
            "prox_argument": (point.primal + steps * point.multipliers) / roots,
        }
        return cls(form=form, point=point, usable=usable, smoothing=smoothing, basis=None, **fuse(vectors))

    @property
    def is_x(self) -> jax.Array:
        return jnp.arange(len(self.steps)) < self.point.size

    def pack(self, x: jax.Array, dual: jax.Array) -> jax.Array:
        return join(x, dual) / self.units

    def unpack(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.form.split(z * self.units)

    @property
    def z(self) -> jax.Array:
        return self.pack(self.point.x, self.point.dual)

    def operator(self, z: jax.Array) -> jax.Array:
        """L(z), less its value at the solution: this is only ever differentiated there."""
        form, (x, dual) = self.form, self.unpack(z)
        value = self._with_smoothing(join(form.gradient(x) + form.K.adjoint(dual), -form.constraint(x)), z)
        return jnp.where(self.usable, value - lax.stop_gradient(value), 0)

    def _with_smoothing(self, value: jax.Array, z: jax.Array) -> jax.Array:
        return self.units * (value if self.smoothing is None else value + self.smoothing * z * self.units)

    def operator_jacobian(self, transposed: bool = False, compensated: bool = False) -> Map:
        """L′, or its transpose. Only a small quadratic problem's can be `compensated`."""
        form, sign = self.form, -1 if transposed else 1
        if form.structure.logistic:
            B, weights = form.structure.B, form.loss_curvature(self.point.x)
            hessian: Map = lambda x: B.adjoint(weights * B.apply(x))  # noqa: E731
        elif form.structure.quadratic:
            hessian = form.structure.curvature
        else:
            hessian = linearised(form.gradient, self.point.x, transposed)

        def product(v: jax.Array) -> jax.Array:
            x, dual = self.unpack(v)
            if compensated:
                force, image = form.structure.compensated(x, sign * dual, [], [])
            else:
                force, image = hessian(x) + sign * form.K.adjoint(dual), form.K.apply(x)
            value = join(force, -sign * image)
            return jnp.where(self.usable, self._with_smoothing(value, v), 0)

        return product

    def descend(self, z: jax.Array) -> jax.Array:
        """z − L(z)."""
        return self.prox_argument + (z - lax.stop_gradient(z)) - self.operator(z)

    def shifted(self, shift: jax.Array) -> "Optimality":
        """The system whose E is taken this far from the solution."""
        return self.replace(prox_argument=self.prox_argument + shift, diagonal=None)

    def proxes(self, v: jax.Array) -> jax.Array:
        """Π. That of g* comes from Moreau's identity."""
        form, root = self.form, self.roots
        v = v * root
        nearest = form.prox(v, self.steps)
        if self.smoothing is not None:
            # The prox of f's Moreau envelope, shifted so that its gradient at the solution is still μ.
            x, tau = form.split(v)[0], form.split(self.steps)[0]
            mu = form.primal_prox(x + self.smoothing * self.point.mu, tau + self.smoothing)[1]
            nearest = join(x - tau * mu, form.split(nearest)[1])
        return jnp.where(self.is_x, nearest, v - nearest) / root

    def prox_jacobian(self, transposed: bool = False) -> Map:
        """E, or its transpose."""
        if not self.form.separable:
            return linearised(self.proxes, self.prox_argument, transposed)
        diagonal = self.prox_diagonal()
        return lambda v: diagonal * v

    def prox_diagonal(self) -> jax.Array:
        """E, where it is diagonal."""
        if self.diagonal is not None:
            return self.diagonal
        return jax.jvp(self.proxes, (self.prox_argument,), (varying(jnp.ones_like(self.steps)),))[1]

    def diagonalised(self) -> tuple[Rotations, jax.Array]:
        """The eigenvectors and eigenvalues of E."""
        form, v, steps = self.form, self.prox_argument * self.roots, self.steps
        if form.separable:
            return form.rotations(), self.prox_diagonal()
        if self.smoothing is not None:
            shift = jnp.where(self.is_x, self.smoothing, 0)
            v, steps = v + shift * self.point.multipliers, steps + shift
        Q = form.prox_jacobian(v, steps, form.factors(steps))[0]
        return Q, prox_eigenvalues(Q, self.prox_jacobian(), v)

    def residual(self, z: jax.Array) -> jax.Array:
        return z - self.proxes(self.descend(z))

    def jacobian(self, transposed: bool = False, compensated: bool = False) -> Map:
        """N or its transpose, summed in an order in which no small curvature is lost beside the identity."""
        E, L = self.prox_jacobian(transposed), self.operator_jacobian(transposed, compensated)
        return lambda v: (v - E(v)) + (L(E(v)) if transposed else E(L(v)))

    def dense_jacobian(self, transposed: bool = False) -> jax.Array:
        """The same as a matrix."""
        identity = varying(jnp.eye(len(self.steps), dtype=self.steps.dtype))
        # A sparse product needs a temporary for each nonzero and column, so many columns go in blocks.
        work = sum(m.cost for m in self.form.structure.kkt_system().maps if not m.stored)
        block = max(JACOBIAN_WORKSPACE // max(work, 1), 1)
        # And all columns at once would need as much memory on each device as the whole of a sharded matrix.
        block = min(block, -(-len(identity) // meshes.device_count(self.form)))
        jacobian = self.jacobian(transposed)
        if block == len(identity):
            return jax.vmap(jacobian, out_axes=1)(identity)
        return batching.map_in_blocks(jacobian, identity, block).T

    def compact(self) -> "Optimality":
        system = self.replace(form=self.form.compact())
        return system.replace(diagonal=system.prox_diagonal()) if self.form.separable else system


def linearised(function: Map, at: jax.Array, transposed: bool = False) -> Map:
    if not transposed:
        return jax.linearize(function, at)[1]
    pullback = jax.vjp(function, at)[1]
    return lambda v: pullback(v)[0]
