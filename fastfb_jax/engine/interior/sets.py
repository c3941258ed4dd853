"""An atom's set as a slack s = G·p − h in a cone, with equations for the entries that it holds."""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.engine.interior import cones
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.linalg import frames
from fastfb_jax.linalg.frames import Congruence, Frame, LorentzFrame, Reflection, as_matrices, inner, length


class ConicSet:
    cone: type[cones.Cone]
    active: Any = True  # the cones that count, which an infinite bound does not
    held: Any = False  # the entries, in the frame, that must equal `anchor`
    anchor: Any = 0.0
    offset: Any = 0.0  # h

    def __init__(self, atom: Atom, dtype: Any) -> None:
        pass

    def lift(self, p: jax.Array) -> jax.Array:
        """G·p."""
        return p

    def adjoint(self, y: jax.Array) -> jax.Array:
        return y

    def dual_for(self, normal: jax.Array) -> jax.Array:
        """A y with Gᵀy = −normal."""
        return -normal

    def hessian(self, cone: Any) -> tuple[Frame | None, jax.Array]:
        """The eigenvectors and eigenvalues of Gᵀ·W⁻¹·W⁻ᵀ·G."""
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

    def dual_for(self, normal: jax.Array) -> jax.Array:
        return jnp.maximum(self.lift(-normal), 0)

    def hessian(self, cone: cones.Nonnegative) -> tuple[None, jax.Array]:
        squares = jnp.where(self.active, cone.ratio**2, 0)
        return None, squares[0] + squares[1]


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

    def dual_for(self, normal: jax.Array) -> jax.Array:
        return jnp.concatenate([length(normal), -normal], axis=1)

    def hessian(self, cone: cones.Lorentz) -> tuple[Frame | None, jax.Array]:
        axis = cone.axis[:, 1:]
        values = cone.ratio**2 * jnp.where(jnp.arange(axis.shape[1])[None] == 0, 1 + 2 * inner(axis, axis), 1)
        return Reflection.onto(axis) if axis.shape[1] > 1 else None, jnp.where(self.active, values, 0)


class SecondOrder(ConicSet):
    cone = cones.Lorentz

    def hessian(self, cone: cones.Lorentz) -> tuple[Frame, jax.Array]:
        stretch, place = (
            (cone.axis[:, :1] + length(cone.axis[:, 1:])) ** 2,
            jnp.arange(cone.axis.shape[1])[None],
        )
        values = jnp.where(place == 0, 1 / stretch, jnp.where(place == 1, stretch, 1))
        return LorentzFrame.of(cone.axis), cone.ratio**2 * values


class Matrices(ConicSet):
    """s is the symmetric part of p, and the skew part is held at zero."""

    cone = cones.Semidefinite

    def __init__(self, atom: Atom, dtype: Any) -> None:
        self.held = Congruence.is_skew(round(atom.entries.shape[1] ** 0.5)).reshape(1, -1)

    def lift(self, p: jax.Array) -> jax.Array:
        return ((as_matrices(p) + as_matrices(p).mT) / 2).reshape(p.shape)

    def dual_for(self, normal: jax.Array) -> jax.Array:
        return -self.lift(normal)

    def hessian(self, cone: cones.Semidefinite) -> tuple[Frame, jax.Array]:
        vectors, values = frames.each(cones.singular, cone.factor.mT)
        return Congruence(vectors), ((values[:, :, None] * values[:, None, :]) ** 2).reshape(len(values), -1)


SETS: dict[Kind, type[ConicSet]] = {
    Kind.INTERVAL: Interval,
    Kind.BALL: Ball,
    Kind.LORENTZ: SecondOrder,
    Kind.SEMIDEFINITE: Matrices,
}
