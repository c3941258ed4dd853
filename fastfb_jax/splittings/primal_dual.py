"""The primal-dual splitting of Vũ and Condat, which needs only products with K and its adjoint."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_positive
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point
from fastfb_jax.splittings import base
from fastfb_jax.splittings.base import Evaluation, Setup, Split, Splitting, Steps, Violation
from fastfb_jax.splittings.linearised import Linearised


class Iterate(NamedTuple):
    """(x, λ) with Kx and Kᵀλ. Linear combinations keep the images right, so records need no new product."""

    x: jax.Array
    dual: jax.Array
    image: jax.Array
    adjoint_image: jax.Array


class PrimalDualSplit(Split):
    """M(x, λ) = (∂f(x) + Kᵀλ, ∂g*(λ) + b − Kx) and C = (∇h, 0), in the metric [[1/τ, −Kᵀ], [−K, 1/σ]]."""

    tau: jax.Array
    sigma: jax.Array

    @property
    def has_forward(self) -> bool:
        return self.form.has_curvature

    def forward(self, z: Iterate) -> jax.Array | None:
        return self.form.gradient(z.x) if self.has_forward else None

    def _resolvent(self, y: Iterate, force: jax.Array | None) -> base.Certified:
        gradient = y.adjoint_image + (self.form.q if force is None else force)

        def reflected(x: jax.Array) -> jax.Array:
            return 2 * self.form.K.apply(x) - y.image - self.form.b

        return base.primal_dual_step(self.form, y.x, y.dual, gradient, reflected, self.tau, self.sigma)

    def backward(self, y: Iterate, force: jax.Array | None) -> Iterate:
        return self.lift(self._resolvent(y, force))

    def coordinates(self, z: Iterate) -> tuple[jax.Array, jax.Array]:
        return z.x, z.dual

    def images(self, z: Iterate) -> tuple[jax.Array, jax.Array]:
        return z.image, z.adjoint_image

    def distance(self, a: Iterate, b: Iterate) -> jax.Array:
        return tree.norm((a.x - b.x, a.dual - b.dual))

    def lift(self, point: Point | base.Certified) -> Iterate:
        return Iterate(point.x, point.dual, self.form.K.apply(point.x), self.form.K.adjoint(point.dual))

    def certify(self, evaluation: Evaluation) -> Point:
        return Point.of(*self._resolvent(evaluation.y, evaluation.force))


class PrimalDual(Splitting):
    """The paper's primal-dual splitting: a prox of f, a gradient of h, and one product each with A and Aᵀ.

    The steps must satisfy 1 < min(1/τ, 1/σ)·(1 − √(τσ)‖A‖)·8(α − 1)β / (5α − 2) for `FastFB`. In `trace`,
    both default to 0.99 / (‖A‖ + (5α − 2) / (8(α − 1)β)). In `solve` they are scaled and adapted, and a
    quadratic h moves into the resolvent, unless one of them is given.

    Args:
        tau: The primal step.
        sigma: The dual step.
    """

    tau: Scalar | None
    sigma: Scalar | None

    def __init__(self, tau: Scalar | None = None, sigma: Scalar | None = None) -> None:
        self.tau = as_positive("tau", tau)
        self.sigma = as_positive("sigma", sigma)

    def tuned(self, form: Form) -> Splitting:
        if self.fixed:
            return self
        return (
            Linearised()
            if form.structure.quadratic and form.has_objective
            else AdaptivePrimalDual(None, None)
        )

    def bind(
        self, form: Form, setup: Setup, steps: Steps, limit: Scalar, factor: PyTree, near: Point
    ) -> Split:
        assert setup.norm is not None
        norm, forward = setup.norm.upper, steps.lipschitz / limit
        # Each default keeps 1/τ − σ‖K‖² > L/limit, the sharp form of the paper's condition.
        if self.tau is not None:
            tau = self.tau
            sigma = base.safe_step(norm**2 / (1 / tau - forward)) if self.sigma is None else self.sigma
        elif self.sigma is not None:
            tau, sigma = base.safe_step(self.sigma * norm**2 + forward), self.sigma
        else:
            tau = base.safe_step(steps.primal_weight * norm + forward)
            sigma = self._default_sigma(tau, steps.primal_weight, norm)
        tau, sigma = tree.cast((tau, sigma), form.dtype)
        return PrimalDualSplit(form, tau * setup.scaling.columns, sigma * setup.scaling.rows)

    def _default_sigma(self, tau: jax.Array, primal_weight: jax.Array, norm: jax.Array) -> jax.Array:
        return tau

    def violation(self, setup: Setup, lipschitz: jax.Array, limit: Scalar) -> Violation | None:
        assert setup.norm is not None
        if self.tau is None:
            return None
        if self.sigma is None or not setup.scaling.rows.size:
            message = "tau = {value:.6g} is beyond the method's bound: tau < {formula} = {bound:.6g}"
            return Violation(message, jnp.asarray(self.tau), limit / lipschitz)
        message = (
            "tau and sigma are beyond the method's bound: √(tau·sigma)·‖A‖ + max(tau, sigma) / ({formula}) "
            "must be below {bound:.6g}, but is {value:.6g}"
        )
        value = (self.tau * self.sigma) ** 0.5 * setup.norm.lower
        value += jnp.maximum(self.tau, self.sigma) * lipschitz / limit
        return Violation(message, value, jnp.ones_like(value))


class AdaptivePrimalDual(PrimalDual):
    """What `PrimalDual` becomes in `solve` when h is not quadratic: σ is as long as τ allows."""

    def _default_sigma(self, tau: jax.Array, primal_weight: jax.Array, norm: jax.Array) -> jax.Array:
        return primal_weight / nonzero(norm)
