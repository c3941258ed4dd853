"""The faster Lagrangian method FLAG, and the linearised augmented Lagrangian step that it runs on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_positive, as_scalar
from fastfb_jax.base.struct import PyTree, Scalar, static
from fastfb_jax.linalg import tree
from fastfb_jax.methods.base import Method, State
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point
from fastfb_jax.problems.terms import Origin
from fastfb_jax.splittings.base import Evaluation, Setup, Split, Splitting, Steps, Violation
from fastfb_jax.splittings.primal_dual import PrimalDual, PrimalDualSplit


class Imaged(NamedTuple):
    """(x, λ) with Kx, which linear combinations keep right."""

    x: jax.Array
    dual: jax.Array
    image: jax.Array


class AugmentedSplit(Split):
    """A proximal gradient step on the augmented Lagrangian, then an ascent step on its multiplier."""

    tau: jax.Array
    penalty: jax.Array

    @property
    def has_forward(self) -> bool:
        return self.form.has_curvature

    def forward(self, z: Imaged) -> jax.Array | None:
        return self.form.gradient(z.x) if self.has_forward else None

    def ascend(self, dual: jax.Array, z: Imaged, weight: Scalar = 1.0) -> jax.Array:
        """`dual` + weight·r·(Kx − b)."""
        return tree.combine((1, dual), (weight, self.penalty * (z.image - self.form.b)))

    def _descend(self, y: Imaged, force: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        slope = (self.form.q if force is None else force) + self.form.K.adjoint(self.ascend(y.dual, y))
        return self.form.primal_prox(y.x - self.tau * slope, self.tau)

    def backward(self, y: Imaged, force: jax.Array | None) -> Imaged:
        x, _ = self._descend(y, force)
        z = Imaged(x, y.dual, self.form.K.apply(x))
        return z._replace(dual=self.ascend(y.dual, z))

    def coordinates(self, z: Imaged) -> tuple[jax.Array, jax.Array]:
        return z.x, z.dual

    def distance(self, a: Imaged, b: Imaged) -> jax.Array:
        return tree.norm((a.x - b.x, a.dual - b.dual))

    def lift(self, point: Point) -> Imaged:
        return Imaged(point.x, point.dual, self.form.K.apply(point.x))

    def certify(self, evaluation: Evaluation) -> Point:
        x, mu = self._descend(evaluation.y, evaluation.force)
        return Point.of(x=x, mu=mu, u=jnp.zeros_like(self.form.b), dual=evaluation.z.dual)


class Augmented(PrimalDual):
    """FLAG's splitting. Its steps obey the same inequality as `PrimalDual`'s, with σ as the penalty."""

    adaptive: bool = static()

    def __init__(self, tau: Scalar | None, sigma: Scalar | None) -> None:
        super().__init__(tau, sigma)
        self.adaptive = False

    def tuned(self, form: Form) -> Splitting:
        return self.replace(adaptive=not self.fixed)

    @property
    def _penalty(self) -> Scalar:
        return 1.0 if self.sigma is None else self.sigma

    def bind(
        self, form: Form, setup: Setup, steps: Steps, limit: Scalar, factor: PyTree, near: Point
    ) -> Split:
        chosen = self if self.adaptive else self.replace(sigma=self._penalty)
        split = PrimalDual.bind(chosen, form, setup, steps, limit, factor, near)
        assert isinstance(split, PrimalDualSplit)
        return AugmentedSplit(form, split.tau, split.sigma)

    def violation(self, setup: Setup, lipschitz: jax.Array, limit: Scalar) -> Violation | None:
        if self.tau is None:
            return None
        assert setup.norm is not None
        bound = 1 / (self._penalty * setup.norm.lower**2 + lipschitz)
        message = "step = {value:.6g} is beyond FLAG's bound: step ≤ β / (β·penalty·‖A‖² + 1) = {bound:.6g}"
        # The bound itself is admissible, however it was rounded.
        return Violation(message, jnp.asarray(self.tau), bound * (1 + 100 * jnp.finfo(bound.dtype).eps))


class FLAG(Method):
    """The faster Lagrangian method of Sabach and Teboulle (2022), for min f + h subject to Ax = b.

        x̄_{k+1} = prox_τf(x̄_k − τ·(∇h(x̄_k) + Aᵀ(λ_k + r·(Ax̄_k − b) + r·k·(Ax_k − b))))
        λ_{k+1} = λ_k + θ·r·(Ax̄_{k+1} − b)
        x_{k+1} = (1 − 1/(k + 1))·x_k + x̄_{k+1}/(k + 1)

    The objective and the feasibility of x_k converge as O(1/k). `trace` returns x_k and λ_k, which tends
    to θ/(1 + θ) times a multiplier. `solve` returns x̄_k and the whole multiplier, λ_k + r·k·(Ax_k − b).
    FLAG brings its own splitting.

    Args:
        step: τ ≤ β / (β·r·‖A‖² + 1). The default is 0.99 of the bound.
        penalty: r > 0. The default is 1; `solve` adapts it if `step` is left out too.
        theta: θ in (0, 1].

    Example:
        >>> fit = fb.LeastSquares(jnp.eye(2), jnp.array([2.0, 0.0]))
        >>> problem = fb.Composite(fb.L1(), fit, A=[1, 1], b=1)
        >>> print(fb.trace(problem, method=fb.FLAG(), num_steps=5000).x.round(2))
        [1. 0.]
    """

    tau: Scalar | None
    penalty: Scalar | None
    theta: Scalar

    def __init__(
        self, step: Scalar | None = None, *, penalty: Scalar | None = None, theta: Scalar = 1.0
    ) -> None:
        self.tau = as_positive("step", step)
        self.penalty = as_positive("penalty", penalty)
        self.theta = as_scalar("theta", theta, _in_range, "in (0, 1]")

    def step(self, split: Split, state: State) -> State:
        assert isinstance(split, AugmentedSplit)
        k, z, bar = state.real_k, state.z, state.last.z
        last = split.evaluate(bar._replace(dual=split.ascend(z.dual, z, k)), split.forward(bar))
        mean = tree.combine((1, z), (1 / (k + 1), tree.subtract(last.z, z)))
        return state.advance(mean._replace(dual=split.ascend(z.dual, last.z, self.theta)), last)

    def step_limit(self) -> Scalar:
        return 1.0

    def _own_splitting(self) -> Splitting:
        return Augmented(self.tau, self.penalty)

    def _check(self, form: Form, splitting: Splitting) -> None:
        if not (form.b.size and isinstance(form.g.function, Origin)):
            raise ValueError(
                "FLAG does not apply: it needs constraints Ax = b, and takes neither g nor inequalities. "
                "Use FastFB."
            )
        if not isinstance(splitting, Augmented):
            raise ValueError(
                f"FLAG does not apply to {type(splitting).__name__}: it brings its own splitting. "
                "Leave splitting out, and give the steps as FLAG(step=..., penalty=...)."
            )

    def _admissible(self) -> Any:
        return _in_range(self.theta)


def _in_range(theta: Scalar) -> Scalar | bool:
    return (theta > 0) & (theta <= 1)
