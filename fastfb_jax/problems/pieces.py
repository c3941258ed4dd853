"""F(x, u) entry by entry, where it is piecewise linear but for a quadratic."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.linalg.indexing import paste
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point

# The error of a solve by pivots, as a share of x.
_TOUCHING = settings.ByPrecision(1e-12, 3e-7)
# A share of the largest multiplier that no rounding hides.
_INSIDE = settings.ByPrecision(1e-6, 1e-3)


class Pieces(NamedTuple):
    """A function with the slope `left` below `lower`, `right` above `upper`, and `middle` between them.

    An infinite slope makes its kink a bound.
    """

    lower: jax.Array
    upper: jax.Array
    left: jax.Array
    middle: jax.Array
    right: jax.Array

    def in_units(self, units: jax.Array) -> "Pieces":
        return Pieces(self.lower / units, self.upper / units, *(slope * units for slope in self[2:]))

    def slopes_at(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The ends of the subdifferential."""
        least = jnp.where(z <= self.lower, self.left, jnp.where(z <= self.upper, self.middle, self.right))
        most = jnp.where(z >= self.upper, self.right, jnp.where(z >= self.lower, self.middle, self.left))
        return least, most

    def points_with(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The ends of the interval on which y is a subgradient."""
        floor = jnp.where(y > self.middle, self.upper, jnp.where(y > self.left, self.lower, -jnp.inf))
        ceiling = jnp.where(y < self.middle, self.lower, jnp.where(y < self.right, self.upper, jnp.inf))
        return floor, ceiling


def is_piecewise(form: Form) -> bool:
    return form.separable and all(outline.piecewise for outline in form.outlines())


def is_curved(form: Form) -> bool:
    return any(outline.curved for outline in form.outlines())


def pieces(form: Form) -> tuple[Pieces, jax.Array | None]:
    """F(z) is their function plus ½·k·z², for the second result k, up to a constant."""
    atoms = form.atoms()

    def joined(values: tuple[Any, ...]) -> jax.Array:
        pairs = zip(values, atoms, strict=True)
        parts = [jnp.broadcast_to(jnp.asarray(v, form.dtype), atom.entries.shape) for v, atom in pairs]
        return paste(parts, [atom.entries for atom in atoms])

    *fields, curvature = map(joined, zip(*map(_of_atom, atoms), strict=True))
    return Pieces(*fields), curvature if is_curved(form) else None


def into_kinks(form: Form, point: Point, units: jax.Array, primal_size: Any, dual_size: Any) -> Point:
    """The point moved onto every kink that it touches, with a multiplier strictly between the slopes there.

    Where multipliers are not unique, pivots find extreme ones, which would let a derivative leave the kink.
    """
    given, curvature = pieces(form)
    z, bend = point.primal, 0 if curvature is None else curvature * point.primal
    kink = jnp.where(jnp.abs(z - given.lower) < jnp.abs(z - given.upper), given.lower, given.upper)
    touches = jnp.isfinite(kink) & (
        jnp.abs(z - kink) <= _TOUCHING(z.dtype) * (primal_size * units + jnp.abs(z))
    )
    least, most = given.slopes_at(kink)
    margin = jnp.minimum(_INSIDE(z.dtype) * dual_size / units, (most - least) / 2)
    y = jnp.clip(point.multipliers - bend, least + margin, most - margin) + bend
    return form.point(jnp.where(touches, kink, z), jnp.where(touches, y, point.multipliers))


def _of_atom(atom: Atom) -> tuple[Any, ...]:
    if atom.conjugate:
        # The support function of an interval has one kink, with the interval for its slopes.
        slopes = atom.lower, jnp.clip(0.0, atom.lower, atom.upper), atom.upper
        return atom.centre, atom.centre, *(atom.slope + slope for slope in slopes), 0.0
    middle = atom.slope - atom.curvature * atom.centre
    price = atom.price if atom.kind is Kind.ELASTIC else np.inf
    kinks = atom.centre + atom.lower, atom.centre + atom.upper
    return *kinks, middle - price, middle, middle + price, atom.curvature
