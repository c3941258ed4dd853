"""The pieces that several recursions share."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from fastfb_jax.base.checks import as_scalar, require
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.linalg import tree
from fastfb_jax.methods.base import Method
from fastfb_jax.problems.form import Form
from fastfb_jax.splittings.base import Evaluation, Split, Splitting
from fastfb_jax.splittings.forward_backward import ForwardBackward


def with_momentum(z: PyTree, previous: PyTree, momentum: Scalar) -> PyTree:
    """z + momentum·(z − previous)."""
    return tree.combine((1, z), (momentum, tree.subtract(z, previous)))


def forward_backward(split: Split, y: PyTree) -> Evaluation:
    """T(y) = J(y − γ·C(y))."""
    return split.evaluate(y, split.forward(y))


def relaxed(last: Evaluation, relaxation: Scalar) -> PyTree:
    """(1 − ρ)·y + ρ·T(y), which is exactly T(y) at ρ = 1."""
    return with_momentum(last.z, last.y, relaxation - 1)


def relaxed_step_limit(relaxation: Scalar) -> Scalar:
    """The bound on γ/β that keeps (1 − ρ)·I + ρ·T nonexpansive: γ < 2β and ρ < 2 − γ/(2β)."""
    # At ρ = 2 there is no forward part, and its Lipschitz constant of zero is divided by this.
    return jnp.clip(2 * (2 - relaxation), 1e-30, 2)


class UpToReflection(Method):
    """A method on (1 − ρ)·I + ρ·T, whose relaxation ρ may be 2 where there is no forward part."""

    if TYPE_CHECKING:
        # Subclasses declare the field, so that it keeps its place among their leaves.
        @property
        def relaxation(self) -> Scalar: ...

    def step_limit(self) -> Scalar:
        return relaxed_step_limit(self.relaxation)

    def _check(self, form: Form, splitting: Splitting) -> None:
        super()._check(form, splitting)
        if splitting.has_forward(form):
            require(
                "relaxation", self.relaxation, lambda s: s < 2, "below 2 on a splitting with a forward part"
            )

    def _admissible(self) -> Any:
        return _is_up_to_reflection(self.relaxation)


def _is_up_to_reflection(relaxation: Scalar) -> Any:
    return (relaxation > 0) & (relaxation <= 2)


def as_up_to_reflection(relaxation: Scalar) -> Scalar:
    return as_scalar("relaxation", relaxation, _is_up_to_reflection, "in (0, 2]")


def is_small_momentum(momentum: Scalar) -> Scalar | bool:
    return (momentum >= 0) & (momentum < 1 / 3)


def as_small_momentum(momentum: Scalar) -> Scalar:
    return as_scalar("momentum", momentum, is_small_momentum, "in [0, 1/3)")


def refusal(method: Method, reason: str) -> ValueError:
    return ValueError(f"{type(method).__name__} does not apply: {reason}")


def require_no_forward(method: Method, form: Form, splitting: Splitting, otherwise: str) -> None:
    if splitting.has_forward(form):
        remedy = f"splitting=ADMM(), or {otherwise}" if form.structure.quadratic else otherwise
        raise refusal(method, f"it only evaluates a resolvent, but there is a forward part. Use {remedy}.")


def require_plain_splitting(method: Method, splitting: Splitting) -> None:
    if not isinstance(splitting, ForwardBackward):
        raise refusal(method, "it runs on the splitting ForwardBackward alone. Leave splitting out.")


def require_minimisation(method: Method, form: Form, splitting: Splitting) -> None:
    if not form.has_objective or form.b.size:
        raise refusal(
            method,
            "its momentum is safe only for minimising f + h, not for an Inclusion or with a matrix A. "
            "Use FastFB.",
        )
    require_plain_splitting(method, splitting)
