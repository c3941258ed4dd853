"""The exponential cone.

Its curved surface is made of the rays (ρ, 1, exp ρ), with outward normals (1, 1 − ρ, −exp −ρ). A point
that projects onto a ray lies in the plane of that ray and its normal, which is one equation in ρ.
In a metric that weighs z otherwise than x and y, exp(ρ − shift) takes the place of exp ρ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.fusion import fuse
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.functions.base import is_users
from fastfb_jax.functions.common import freeze, increasing_root, triples, unit
from fastfb_jax.functions.cones import VectorCone


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _coordinate(v: jax.Array, axis: jax.Array) -> jax.Array:
    return _dot(v, axis) / _dot(axis, axis)


class _Frame(NamedTuple):
    """Three orthogonal vectors at ρ, and how fast the first two turn toward minus the third."""

    ray: jax.Array
    normal: jax.Array
    across: jax.Array
    ray_turn: jax.Array
    normal_turn: jax.Array


def _frame(rho: jax.Array, shift: jax.Array) -> _Frame:
    # exp ρ is p/n with p, n ≤ 1. Clearing denominators leaves nothing that can overflow.
    decay = jnp.exp(jnp.where(rho > shift, shift - rho, rho - shift))
    p, n = jnp.where(rho > shift, 1, decay), jnp.where(rho > shift, decay, 1)
    return _Frame(
        ray=jnp.stack([rho * n, n, p]),
        normal=jnp.stack([p, (1 - rho) * p, -n]),
        across=jnp.stack([(rho - 1) * p * p - n * n, p * p + rho * n * n, (rho * (1 - rho) - 1) * decay]),
        ray_turn=n * (n * n + (1 + (rho - 1) ** 2) * p * p),
        normal_turn=p * (p * p + (1 + rho**2) * n * n),
    )


@jax.jit
def _ratio(v: jax.Array, shift: jax.Array) -> jax.Array:
    """The ρ of a point that projects onto the curved surface."""
    x, y, _ = v
    limit = 1 / jnp.finfo(v.dtype).eps  # Beyond it, the frame no longer turns.
    # Between these bounds the point has positive coordinates on the ray and on the normal.
    bounds = jnp.where(x > 0, 1 - y / x, -limit), jnp.where(y > 0, x / y, limit)

    def miss(rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda rho: _dot(v, _frame(rho, shift).across), (rho,), (jnp.ones_like(rho),))

    return increasing_root(miss, *(jnp.clip(bound, -limit, limit) for bound in bounds))


def _split(v: jax.Array, rho: jax.Array, shift: jax.Array) -> tuple[_Frame, jax.Array, jax.Array, jax.Array]:
    """The frame, the projection, and the rates at which it and `v` move across as ρ changes."""
    frame = _frame(rho, shift)
    along, out = (_coordinate(v, axis) for axis in (frame.ray, frame.normal))
    along, out = jnp.where(along < 0, 0, along), jnp.where(out < 0, 0, out)
    rate = along * frame.ray_turn
    total_rate = rate + out * frame.normal_turn
    # Both rates vanish on the edge x = y = 0, where only the motion along the ray is kept.
    on_edge = total_rate < jnp.finfo(v.dtype).tiny ** 0.4
    return frame, along[None] * frame.ray, rate, jnp.where(on_edge, 1, total_rate)


@jax.custom_jvp
def _onto_surface(v: jax.Array, shift: jax.Array) -> jax.Array:
    return _split(v, _ratio(v, shift), shift)[1]


@_onto_surface.defjvp
def _onto_surface_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    v, shift, dv = primals[0], jax.lax.stop_gradient(primals[1]), tangents[0]
    fixed, still = freeze(v)
    rho = _ratio(fixed, shift)
    # A step of length zero gives ρ its implicit derivative, which second derivatives need.
    frame, _, _, total_rate = _split(fixed, rho, shift)
    rho -= _dot(still, frame.across) / total_rate
    frame, nearest, rate, total_rate = _split(v, rho, shift)
    along, across = _coordinate(dv, frame.ray), rate / total_rate * _coordinate(dv, frame.across)
    return nearest, along[None] * frame.ray + across[None] * frame.across


def _projected(v: jax.Array, shift: jax.Array) -> jax.Array:
    r, s, t = jax.lax.stop_gradient(v)
    edge = jnp.log(jnp.abs(t)) - jnp.log(jnp.where(t > 0, s, r))
    inside = (s > 0) & (t > 0) & (r < s * (edge + shift))
    polar = (r > 0) & (t < 0) & (s <= r * (1 + edge - shift))
    inside, polar, corner = fuse((inside, polar, (r <= 0) & (s <= 0)))
    # In these three regions the projection keeps some entries and clears the rest.
    kept = jnp.stack([inside | corner, inside, inside | (corner & (t > 0))])
    flat, scale = (inside | polar | corner)[None], unit(v, 0)
    curved = scale * _onto_surface(jnp.where(flat, 1, v / scale), shift)
    return jnp.where(flat, jnp.where(kept, v, 0), curved)


class ExponentialCone(VectorCone):
    """The closure of the set y·exp(x/y) ≤ z, y > 0, for (x, y, z) along the last axis.

    Leading axes make a product of cones.

    Example:
        >>> print(fb.ExponentialCone().prox(jnp.array([1.0, 1.0, 1.0]), 1.0).round(4))
        [0.4263 0.7517 1.3254]
    """

    def project(self, x: jax.Array) -> jax.Array:
        v = triples(self, x)
        return jnp.moveaxis(_projected(v, jnp.zeros_like(v[0])), 0, -1)

    def _prox_pooled(self, x: jax.Array, steps: jax.Array) -> jax.Array:
        if is_users(self):
            return super()._prox_pooled(x, steps)
        steps = triples(self, steps)
        roots = jnp.sqrt(steps / steps[:1])
        return jnp.moveaxis(roots * _projected(triples(self, x) / roots, jnp.log(roots[2])), 0, -1)

    def _on_face(self, d: jax.Array) -> jax.Array:
        x, y, z = triples(self, d)
        return jnp.stack([x, jnp.where(z > 0, y, 0), z], -1)

    def _domain_support(self, y: jax.Array) -> tuple[jax.Array, Any]:
        """As `_on_face`, for the polar cone."""
        u, v, w = triples(self, y)
        return super()._domain_support(jnp.stack([jnp.where(w < 0, u, 0), v, w], -1))

    def _atoms(self, x: jax.Array) -> list[Atom]:
        return atoms.blocks(Kind.EXPONENTIAL, x, 3)
