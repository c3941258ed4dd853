"""The standard form that every problem takes inside the solver, on flat vectors:

    minimise  f(x) + h(x) + g(Kx − b),   h(x) = ½xᵀPx + qᵀx + ½‖Bx − c‖² + smooth(x) + offset.

An inclusion has M in place of ∂f and `field` in place of ∇h.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.closures import Traced
from fastfb_jax.base.struct import Struct, static
from fastfb_jax.linalg import operators, tree
from fastfb_jax.linalg.operators import Operator
from fastfb_jax.linalg.saddle import Saddle
from fastfb_jax.problems.terms import Term


class Point(NamedTuple):
    """A candidate solution with its certificates: μ ∈ ∂f(x) and λ ∈ ∂g(u) hold exactly.

    It is optimal when ∇h(x) + μ + Kᵀλ and Kx − b − u vanish.
    """

    x: jax.Array
    mu: jax.Array
    u: jax.Array
    dual: jax.Array


class Structure(Struct):
    """What scaling and factorising depend on. Instances that differ only in their vectors share it."""

    K: Operator
    P: Operator | None
    B: Operator
    f_outline: Term
    g_outline: Term
    free: jax.Array  # entries of x that f does not touch
    pinned: jax.Array  # rows that are equalities
    loose: jax.Array  # rows that have no bound
    quadratic: bool = static()  # whether P and B are all of h's curvature
    dtype: Any = static()  # of the arithmetic
    given_dtype: Any = static(default=None)  # of the user's data, where that differs

    @property
    def data_dtype(self) -> Any:
        return self.dtype if self.given_dtype is None else self.given_dtype

    @property
    def widened(self) -> bool:
        """Whether the arithmetic is finer than the data."""
        return self.dtype.itemsize > self.data_dtype.itemsize

    @property
    def resolution(self) -> float:
        """The relative rounding error that the data may carry."""
        return float(max(jnp.finfo(self.dtype).eps, jnp.finfo(self.data_dtype).eps))

    def curvature(self, v: jax.Array) -> jax.Array:
        """(P + BᵀB) v."""
        product = self.B.adjoint(self.B.apply(v))
        return product if self.P is None else product + self.P.apply(v)

    def saddle(self, diagonal_weights: bool = True) -> Saddle:
        return Saddle.of(self.P, self.B, self.K, diagonal_weights)

    def compact(self) -> "Structure":
        """The same maps, with the tiny ones as single dense arrays."""
        P = None if self.P is None else operators.compact(self.P)
        return self.replace(K=operators.compact(self.K), P=P, B=operators.compact(self.B))


class Form(Struct):
    structure: Structure
    f: Term
    g: Term
    b: jax.Array
    q: jax.Array
    c: jax.Array
    offset: jax.Array
    smooth: Term | None
    field: Traced | None
    lipschitz: jax.Array | None  # as the user declared it, for ∇h or the field
    has_objective: bool = static()
    cocoercive: bool = static()
    maximise: bool = static(default=False)

    @property
    def K(self) -> Operator:
        return self.structure.K

    @property
    def dtype(self) -> Any:
        return self.structure.dtype

    @property
    def has_curvature(self) -> bool:
        """Whether the gradient varies with x."""
        structure = self.structure
        return not structure.quadratic or structure.P is not None or structure.B.shape[0] > 0

    def misfit(self, x: jax.Array) -> jax.Array:
        return self.structure.B.apply(x) - self.c

    def constraint(self, x: jax.Array) -> jax.Array:
        return self.K.apply(x) - self.b

    def gradient(self, x: jax.Array) -> jax.Array:
        """∇h(x), or the forward map of an inclusion."""
        gradient = self.q
        if self.structure.P is not None:
            gradient = gradient + self.structure.P.apply(x)
        if self.c.size:
            gradient = gradient + self.structure.B.adjoint(self.misfit(x))
        if self.smooth is not None:
            gradient = gradient + self.smooth.gradient(x)
        if self.field is not None:
            gradient = gradient + self.f.layout.flatten(self.field(self.f.layout.unflatten(x)))
        return gradient

    def hessian_product(self, x: jax.Array, v: jax.Array) -> jax.Array:
        if self.structure.quadratic:
            return self.structure.curvature(v)
        # Reverse mode, because a user's function may define no other.
        return jax.vjp(self.gradient, x)[1](v)[0]

    def smooth_value(self, x: jax.Array) -> jax.Array:
        """h(x)."""
        slope = self.q if self.structure.P is None else self.q + self.structure.P.apply(x) / 2
        value = tree.inner(slope, x) + tree.total(self.misfit(x) ** 2) / 2 + self.offset
        return value if self.smooth is None else value + self.smooth.value(x)

    def objective(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """The objective, less the indicators of sets, with `u` for Kx − b."""
        return self.f.penalty(x) + self.smooth_value(x) + self.g.penalty(u)

    def defects(self, point: Point) -> tuple[jax.Array, jax.Array]:
        """The dual residual ∇h + μ + Kᵀλ and the primal residual Kx − b − u."""
        return self.gradient(point.x) + point.mu + self.K.adjoint(point.dual), self.constraint(
            point.x
        ) - point.u

    def nearest_feasible(self, u: jax.Array) -> jax.Array:
        """The projection onto g's domain, which is the prox with a vanishing step."""
        return self.g.prox(u, jnp.finfo(self.dtype).eps ** 2)

    def reported(self, objective: jax.Array) -> jax.Array:
        """The objective with the user's sign."""
        return -objective if self.maximise else objective

    def primal_prox(self, v: jax.Array, tau: jax.Array) -> tuple[jax.Array, jax.Array]:
        """x = prox of τf at `v`, with its subgradient."""
        x = self.f.prox(v, tau)
        return x, (v - x) / tau

    def dual_prox(self, v: jax.Array, sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
        """u and λ = prox of σg* at `v`, by Moreau's identity, so that λ ∈ ∂g(u)."""
        shadow = v / sigma
        u = self.g.prox(shadow, 1 / sigma)
        return u, sigma * (shadow - u)

    def certified(self, guess: Point, tau: jax.Array, sigma: jax.Array) -> Point:
        """The point nearest to a guess whose certificates hold."""
        x, mu = self.primal_prox(guess.x + tau * guess.mu, tau)
        return Point(x, mu, *self.dual_prox(guess.dual + sigma * guess.u, sigma))

    def compact(self) -> "Form":
        return self.replace(structure=self.structure.compact())
