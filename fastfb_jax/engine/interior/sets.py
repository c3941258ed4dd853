"""An atom's set as a slack s = G·p − h in a cone, with equations for the entries that it holds."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.engine.interior import cones, nonsymmetric
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.linalg import frames
from fastfb_jax.linalg.frames import (
    Congruence,
    Frame,
    LorentzFrame,
    Reflection,
    RotatedFrame,
    as_matrices,
    inner,
    length,
    mixed,
)


class ConicSet:
    cone: Any  # makes a `Cone` from s and y
    active: Any = True  # the cones that count, which an infinite bound does not
    held: Any = False  # the entries, in the frame, that must equal `anchor`
    anchor: Any = 0.0
    offset: Any = 0.0  # h
    weight: Any = None  # of a barrier that is part of the objective

    def __init__(self, atom: Atom, dtype: Any) -> None:
        pass

    def lift(self, p: jax.Array) -> jax.Array:
        """G·p."""
        return p

    def adjoint(self, y: jax.Array) -> jax.Array:
        return y

    def centre(self, slack: jax.Array) -> jax.Array:
        """The s that is on the central path at μ = 1 with y = s. Its squares sum to the cone's degree."""
        return jnp.broadcast_to(self.cone.identity(slack.shape[1]), slack.shape).astype(slack.dtype)

    def size(self, slack: jax.Array) -> jax.Array:
        """Below which the slack of a start is not taken."""
        return length(slack)

    def smooth(self, s: jax.Array) -> tuple[Any, Any] | None:
        """The first and second derivative of a part of the objective that is a function of s."""
        return None

    def hessian(self, cone: Any, factors: Any) -> tuple[Frame | None, jax.Array]:
        """The eigenvectors and eigenvalues of Gᵀ·W⁻¹·W⁻ᵀ·G, for p over its factors."""
        raise NotImplementedError


def _spread(parameter: Any, atom: Atom, dtype: Any) -> jax.Array:
    return jnp.broadcast_to(jnp.asarray(parameter, dtype), atom.entries.shape)


class Interval(ConicSet):
    """s stacks p − lower and upper − p."""

    cone = cones.Nonnegative

    def __init__(self, atom: Atom, dtype: Any) -> None:
        lower, upper = (_spread(bound, atom, dtype) for bound in (atom.lower, atom.upper))
        self.held, bounds = lower >= upper, jnp.stack([lower, -upper])
        self.active = jnp.isfinite(bounds) & ~self.held[None]
        self.anchor, self.offset = jnp.where(self.held, lower, 0), jnp.where(self.active, bounds, 0)

    def lift(self, p: jax.Array) -> jax.Array:
        return jnp.stack([p, -p])

    def adjoint(self, y: jax.Array) -> jax.Array:
        return y[0] - y[1]

    def size(self, slack: jax.Array) -> jax.Array:
        return slack

    def hessian(self, cone: cones.Nonnegative, factors: Any) -> tuple[None, jax.Array]:
        squares = jnp.where(self.active, cone.ratio**2, 0)
        return None, squares[0] + squares[1]


class Logarithm(ConicSet):
    """The barrier of s = p is the objective, so s·y ends at its weight."""

    cone = cones.Nonnegative

    def __init__(self, atom: Atom, dtype: Any) -> None:
        self.weight = _spread(atom.price, atom, dtype)[None]

    def lift(self, p: jax.Array) -> jax.Array:
        return p[None]

    def adjoint(self, y: jax.Array) -> jax.Array:
        return y[0]

    def size(self, slack: jax.Array) -> jax.Array:
        return slack

    def hessian(self, cone: cones.Nonnegative, factors: Any) -> tuple[None, jax.Array]:
        return None, cone.ratio[0] ** 2


class Entropy(Logarithm):
    def __init__(self, atom: Atom, dtype: Any) -> None:
        self._price = _spread(atom.price, atom, dtype)

    def smooth(self, s: jax.Array) -> tuple[Any, Any]:
        return self._price * (1 + jnp.log(s[0])), self._price / s[0]


class Ball(ConicSet):
    """s = (radius, p)."""

    cone = cones.Lorentz

    def __init__(self, atom: Atom, dtype: Any) -> None:
        radius = _spread(atom.upper, atom, dtype)[:, :1]
        self.held = radius <= 0
        self.active = jnp.isfinite(radius) & ~self.held
        self.offset = jnp.pad(jnp.where(self.active, -radius, 0), ((0, 0), (0, atom.entries.shape[1])))

    def lift(self, p: jax.Array) -> jax.Array:
        return jnp.pad(p, ((0, 0), (1, 0)))

    def adjoint(self, y: jax.Array) -> jax.Array:
        return y[:, 1:]

    def hessian(self, cone: cones.Lorentz, factors: Any) -> tuple[Frame | None, jax.Array]:
        axis = cone.axis[:, 1:]
        values = cone.ratio**2 * jnp.where(jnp.arange(axis.shape[1])[None] == 0, 1 + 2 * inner(axis, axis), 1)
        return Reflection.onto(axis) if axis.shape[1] > 1 else None, jnp.where(self.active, values, 0)


def _stretches(axis: jax.Array) -> jax.Array:
    stretch, place = (axis[:, :1] + length(axis[:, 1:])) ** 2, jnp.arange(axis.shape[1])[None]
    return jnp.where(place == 0, 1 / stretch, jnp.where(place == 1, stretch, 1))


class SecondOrder(ConicSet):
    cone = cones.Lorentz

    def hessian(self, cone: cones.Lorentz, factors: Any) -> tuple[Frame, jax.Array]:
        return LorentzFrame.of(cone.axis), cone.ratio**2 * _stretches(cone.axis)


class RotatedSecondOrder(ConicSet):
    cone = cones.Rotated

    def centre(self, slack: jax.Array) -> jax.Array:
        return mixed(super().centre(slack))

    def hessian(self, cone: cones.Rotated, factors: Any) -> tuple[Frame, jax.Array]:
        axis = mixed(mixed(cone.axis) / (cone.factors * factors))
        return RotatedFrame.of(axis), cone.ratio**2 * _stretches(axis)


class Exponential(ConicSet):
    cone: Any = nonsymmetric.Exponential

    def centre(self, slack: jax.Array) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(nonsymmetric.Exponential.CENTRE, slack.dtype), slack.shape)

    def hessian(self, cone: nonsymmetric.Nonsymmetric, factors: Any) -> tuple[Frame, jax.Array]:
        return cone.eigensystem(factors)


class Power(Exponential):
    def __init__(self, atom: Atom, dtype: Any) -> None:
        self._alpha = _spread(atom.exponent, atom, dtype)[:, 0]
        self.cone = functools.partial(nonsymmetric.Power, alpha=self._alpha)

    def centre(self, slack: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.stack([1 + self._alpha, 2 - self._alpha, 0 * self._alpha], 1))


class Matrices(ConicSet):
    """s is the symmetric part of p, and the skew part is held at zero."""

    cone = cones.Semidefinite

    def __init__(self, atom: Atom, dtype: Any) -> None:
        self.held = Congruence.is_skew(round(atom.entries.shape[1] ** 0.5)).reshape(1, -1)
        if atom.kind is Kind.LOG_DET:
            self.weight = _spread(atom.price, atom, dtype)[:, :1]

    def lift(self, p: jax.Array) -> jax.Array:
        return ((as_matrices(p) + as_matrices(p).mT) / 2).reshape(p.shape)

    def hessian(self, cone: cones.Semidefinite, factors: Any) -> tuple[Frame, jax.Array]:
        roots = jnp.sqrt(jnp.diagonal(as_matrices(factors), axis1=1, axis2=2))
        vectors, values = frames.each(cones.singular, roots[:, :, None] * cone.factor.mT)
        return Congruence(vectors), ((values[:, :, None] * values[:, None, :]) ** 2).reshape(len(values), -1)


SETS: dict[Kind, type[ConicSet]] = {
    Kind.INTERVAL: Interval,
    Kind.BALL: Ball,
    Kind.LORENTZ: SecondOrder,
    Kind.ROTATED: RotatedSecondOrder,
    Kind.EXPONENTIAL: Exponential,
    Kind.POWER: Power,
    Kind.SEMIDEFINITE: Matrices,
    Kind.LOG_DET: Matrices,
    Kind.LOGARITHM: Logarithm,
    Kind.ENTROPY: Entropy,
}
