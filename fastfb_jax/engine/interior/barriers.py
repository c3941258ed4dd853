"""One atom on the central path, and its linearisation.

An atom relates its entries z of (x, u) to their multipliers w. Call one of them p and the other d: p is z
less the centre, or for a conjugate w less the slope. With the curvature k, the relation is

    s = G·p − h,    d = k·p − Gᵀy,    s∘y = μ·e.

A direction removes the share η of the first two residuals, and has W⁻ᵀΔs + WΔy = m. Eliminating Δs and Δy
leaves, in the frame of the Hessian M, one line a·Δd − b·Δp = g for each entry. There (a, b) is (1, M + k), or
(0, 1) if it is held.
"""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.engine.interior.cones import Pair
from fastfb_jax.engine.interior.sets import SETS
from fastfb_jax.functions.atoms import SCALABLE_KINDS, Atom, Kind, merged
from fastfb_jax.linalg.indexing import take
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point


class Barrier:
    """At (x, u) and its multipliers."""

    def __init__(self, atom: Atom, point: Point) -> None:
        atom = atom.flattened() if atom.kind in (Kind.INTERVAL, Kind.LOGARITHM, Kind.ENTROPY) else atom
        self.atom, self.set = atom, SETS[atom.kind](atom, point.values.dtype)
        z, w = atom.of(point.primal) - atom.centre, atom.of(point.multipliers) - atom.slope
        self.p, self.d = self.own_first(z, w)
        self.slack = self.set.lift(self.p) - self.set.offset
        self.centre = self.set.centre(self.slack)

    def own_first(self, for_z: Any, for_w: Any) -> tuple[Any, Any]:
        """It is its own inverse."""
        return (for_w, for_z) if self.atom.conjugate else (for_z, for_w)

    def masked(self, v: jax.Array, otherwise: Any = 0) -> jax.Array:
        return v if self.set.active is True else jnp.where(self.set.active, v, otherwise)

    def start(self, units: jax.Array, primal: jax.Array, dual: jax.Array) -> Pair:
        """On the central path, for (x, u) and multipliers of these equilibrated sizes."""
        entries = self.atom.entries
        units = take(units, entries[:, :1]) if entries.ndim == 2 else take(units, entries)[None]
        size = jnp.maximum(self.own_first(primal * units, dual / units)[0], self.set.size(self.slack))
        mu = primal * dual + (0 if self.set.weight is None else self.set.weight)
        return Pair(*(self.masked(factor * self.centre, self.centre) for factor in (size, mu / size)))


def barriers(form: Form, point: Point) -> list[Barrier]:
    atoms = form.atoms()
    # Only single entries are merged across f and g, whose rotations are apart.
    single = merged([atom for atom in atoms if atom.entries.shape[1] == 1], form.dtype)
    return [Barrier(atom, point) for atom in single + [atom for atom in atoms if atom.entries.shape[1] > 1]]


class Linearised:
    """Its line is α·Δw − β·Δz = γ in the solver's terms, for z over the `factors` and w times them."""

    def __init__(self, barrier: Barrier, pair: Pair, factors: jax.Array | None) -> None:
        atom, set_, (p, d) = barrier.atom, barrier.set, (barrier.p, barrier.d)
        self.barrier, self.cone, self._factors = barrier, set_.cone(*pair), None
        if set_.weight is not None:
            # The path ends at s∘y = weight·e. Far below that, the corrector would block every step.
            self.cone.raise_y(jnp.sqrt(set_.weight))
            pair = Pair(pair.s, self.cone.unscale(self.cone.point))
        self.pair = pair
        if factors is not None and atom.kind in SCALABLE_KINDS:
            self._factors = 1 / atom.of(factors) if atom.conjugate else atom.of(factors)
        self.frame, b = set_.hessian(self.cone, self._factors)
        self._residual = barrier.masked(barrier.slack - pair.s)
        self.residual = self.cone.scale(self._residual)
        # What the affine direction takes off λ.
        self.excess = self.cone.point
        if set_.weight is not None:
            self.excess -= self.cone.divide(set_.weight * barrier.centre)
        link = (atom.curvature * p if atom.curved else 0) - set_.adjoint(barrier.masked(pair.y)) - d
        if (smooth := set_.smooth(pair.s)) is not None:
            link, b = link + smooth[0] + smooth[1] * set_.adjoint(self._residual), b + smooth[1]
        link, self._pull = self._as_dual(link), self._force(self.residual)
        self._link = (
            link if set_.held is False else jnp.where(set_.held, self._as_primal(p - set_.anchor), link)
        )
        b = jnp.where(set_.held, 1, b + atom.curvature)
        a = jnp.broadcast_to(jnp.where(set_.held, 0, 1), b.shape).astype(b.dtype)
        self.beta, self.alpha = barrier.own_first(b, a)
        # The product of a direction with the residuals has these terms in Δz and Δw.
        self.pairing = barrier.own_first(a * (self._link - self._pull), (a - 1) * self._link)

    def _into(self, v: jax.Array) -> jax.Array:
        return v if self.frame is None else self.frame.into(v)

    def _as_dual(self, d: jax.Array) -> jax.Array:
        return self._into(d if self._factors is None else d * self._factors)

    def _as_primal(self, p: jax.Array) -> jax.Array:
        return self._into(p if self._factors is None else p / self._factors)

    def _force(self, scaled: jax.Array) -> jax.Array:
        return self._as_dual(self.barrier.set.adjoint(self.barrier.masked(self.cone.unscale(scaled))))

    def target(self, mu: jax.Array, last: Pair) -> jax.Array:
        return self.barrier.masked(self.cone.target(mu, last))

    def gamma(self, share: jax.Array, move: jax.Array) -> jax.Array:
        """For η and m."""
        held = self.barrier.set.held
        g = share * self._link + jnp.where(held, 0, share * self._pull - self._force(move))
        return -g if self.barrier.atom.conjugate else g

    def slack_change(self, share: jax.Array, dz: jax.Array, dw: jax.Array) -> jax.Array:
        barrier = self.barrier
        dp = barrier.atom.of(barrier.own_first(dz, dw)[0])
        dp = dp if self.frame is None else self.frame.back(dp)
        dp = dp if self._factors is None else dp * self._factors
        return barrier.masked(share * self._residual + barrier.set.lift(dp))
