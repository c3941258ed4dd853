"""The power cone.

A point (x₀, y₀, z₀) that projects onto the curved surface keeps the part r of |z₀| and loses the rest, m:

    x² − x₀·x = α·r·m,    y² − y₀·y = (1 − α)·r·m,    α·log x + (1 − α)·log y + shift = log r

That is one equation (Hien, 2015). It is solved for θ = log(r/m), in which it is nearly linear.
The shift comes from a metric that weighs the three entries differently.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.checks import as_real, require
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.functions.base import is_users
from fastfb_jax.functions.common import everywhere, freeze, increasing_root, triples, unit
from fastfb_jax.functions.cones import VectorCone
from fastfb_jax.functions.logarithmic import barrier_prox
from fastfb_jax.linalg import tree


class _Trial(NamedTuple):
    """The quantities at one θ. Pairs, for x and y, lie on the first axis."""

    weights: jax.Array  # α and 1 − α
    kept: jax.Array  # r/z₀
    lost: jax.Array  # m/z₀
    units: jax.Array  # √(α·r·m), in which the quadratic reads u² − u₀·u = 1, so that no square underflows
    u: jax.Array
    shift: jax.Array

    @classmethod
    def at(cls, v: jax.Array, alpha: jax.Array, shift: jax.Array, theta: jax.Array) -> "_Trial":
        weights = jnp.stack([alpha, 1 - alpha])
        kept, lost = jax.nn.sigmoid(theta[None]), jax.nn.sigmoid(-theta[None])
        units = v[2:] * jnp.sqrt(weights * kept * lost)
        return cls(weights, kept, lost, units, barrier_prox(v[:2] / units, jnp.ones_like(units)), shift)

    def _mean(self, pair: jax.Array) -> jax.Array:
        return jnp.sum(self.weights * pair, 0, keepdims=True)

    def point(self, v: jax.Array) -> jax.Array:
        return jnp.concatenate([self.units * self.u, v[2:] * self.kept])

    def _shares(self) -> tuple[jax.Array, jax.Array]:
        """Those of x and of x − x₀ in their sum."""
        return jax.nn.sigmoid(2 * jnp.log(self.u)), jax.nn.sigmoid(-2 * jnp.log(self.u))

    def miss(self) -> tuple[jax.Array, jax.Array]:
        """log r − α·log x − (1 − α)·log y − shift, and its slope in θ."""
        own, added = self._shares()
        value = self._mean(jnp.log(self.kept / (self.lost * self.weights)) / 2 - jnp.log(self.u))
        return value[0] - self.shift, self._mean(self.kept * added + self.lost * own)[0]

    def change(self, dv: jax.Array, dalpha: jax.Array, dshift: jax.Array) -> jax.Array:
        """The derivative of the point, from the three equations, in terms that stay bounded."""
        (own, added), slope = self._shares(), self.miss()[1][None]
        dweights, mixed = jnp.stack([dalpha, -dalpha]), jnp.sqrt(self.kept * self.lost)
        tilt = jnp.sqrt(self.weights) / (self.u + 1 / self.u)
        moved = dv[:2] + self.units / (self.u * self.weights) * dweights
        lengths = self.units / jnp.sqrt(self.weights)
        by_alpha = lengths * jnp.log(self.units * self.u) * dweights
        along = jnp.sum(tilt * moved + by_alpha, 0, keepdims=True) + lengths[:1] * dshift[None]
        return jnp.concatenate(
            [
                own * moved + tilt / slope * (mixed * dv[2:] - (self.kept - self.lost) * along),
                mixed / slope * along + self.kept * self._mean(added) / slope * dv[2:],
            ]
        )


@jax.jit
def _log_odds(v: jax.Array, alpha: jax.Array, shift: jax.Array) -> jax.Array:
    # Beyond this, r or m is far below the rounding of z₀.
    limit = jnp.full_like(alpha, -1.25 * np.log(jnp.finfo(v.dtype).eps))
    return increasing_root(lambda theta: _Trial.at(v, alpha, shift, theta).miss(), -limit, limit)


@jax.custom_jvp
def _onto_surface(v: jax.Array, alpha: jax.Array, shift: jax.Array) -> jax.Array:
    """For entries up to 1, and a positive z₀."""
    return _Trial.at(v, alpha, shift, _log_odds(v, alpha, shift)).point(v)


@_onto_surface.defjvp
def _onto_surface_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    v, alpha, shift = primals
    theta = _log_odds(*jax.lax.stop_gradient(primals))
    # A step of length zero gives θ its implicit derivative, which second derivatives need.
    miss, slope = _Trial.at(v, alpha, shift, theta).miss()
    trial = _Trial.at(v, alpha, shift, theta - freeze(miss)[1] / jax.lax.stop_gradient(slope))
    return trial.point(v), trial.change(*tangents)


def _is_exponent(alpha: Any) -> Any:
    return (alpha > 0) & (alpha < 1)


class PowerCone(VectorCone):
    """The set x^α·y^(1 − α) ≥ |z|, x ≥ 0, y ≥ 0, for (x, y, z) along the last axis.

    Leading axes make a product of cones.

    Args:
        alpha: α, strictly between 0 and 1: a scalar, or one for each cone.

    Example:
        >>> print(fb.PowerCone(0.5).prox(jnp.array([1.0, 1.0, 4.0]), 1.0).round(6))
        [2. 2. 2.]
    """

    alpha: Any

    def __init__(self, alpha: Any) -> None:
        self.alpha = as_real("alpha", alpha)
        require("alpha", self.alpha, lambda a: _is_exponent(a) | (a != a), "strictly between 0 and 1")

    def project(self, x: jax.Array) -> jax.Array:
        v = triples(self, x)
        return self._projected(v, jnp.ones_like(v))

    def _prox_pooled(self, x: jax.Array, steps: jax.Array) -> jax.Array:
        if is_users(self):
            return super()._prox_pooled(x, steps)
        steps = triples(self, steps)
        return self._projected(triples(self, x), jnp.sqrt(steps / steps[2:]))

    def _projected(self, v: jax.Array, roots: jax.Array) -> jax.Array:
        v, logs = v / roots, jnp.log(roots)
        alpha, scale = tree.spread("alpha", self.alpha, v[0]), unit(v, 0)
        shift = alpha * logs[0] + (1 - alpha) * logs[1]
        fixed, weights = jax.lax.stop_gradient((v / scale, jnp.stack([alpha, 1 - alpha])))
        size = jnp.abs(fixed[2])

        def dominates(pair: jax.Array) -> jax.Array:
            return jnp.sum(weights * jnp.log(pair), 0) - jnp.log(size)

        inside = jnp.all(fixed[:2] > 0, 0) & (dominates(fixed[:2]) > -shift)
        polar = jnp.all(fixed[:2] <= 0, 0) & ((size == 0) | (dominates(-fixed[:2] / weights) >= shift))
        # At z₀ = 0 there is no equation, so the derivative is that of a point just beside it.
        lift = jnp.maximum(jnp.finfo(v.dtype).eps ** 1.5 - size, 0)
        sign = jnp.where(fixed[2] < 0, -1, 1).astype(v.dtype)
        signs = jnp.stack([jnp.ones_like(sign), jnp.ones_like(sign), sign])
        flat = (inside | polar)[None]
        found = _onto_surface(jnp.where(flat, 1, (signs * v / scale).at[2].add(lift)), alpha, shift)
        face = jnp.concatenate([jnp.maximum(fixed[:2], 0), jnp.zeros_like(size)[None]])
        found = jnp.where((lift > 0)[None], face + freeze(found)[1], found)
        return jnp.moveaxis(
            roots * jnp.where(flat, jnp.where(inside[None], v, 0), scale * signs * found), 0, -1
        )

    def _on_face(self, d: jax.Array) -> jax.Array:
        x, y, z = triples(self, d)
        return jnp.stack([x, y, jnp.where((x > 0) & (y > 0), z, 0)], -1)

    def _atoms(self, x: jax.Array) -> list[Atom]:
        alpha = tree.spread("alpha", self.alpha, triples(self, x)[0])
        return atoms.blocks(Kind.POWER, x, 3, exponent=alpha.reshape(-1, 1))

    def _admissible(self) -> Any:
        return everywhere(_is_exponent, self.alpha)
