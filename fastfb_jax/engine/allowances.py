"""What the stopping rule adds to a side before it compares a residual with it. See `residuals`.

The terms that cancel grow with the distance from the origin, and so do the data. So each allowance has a
limit that does not. `rounding` is the share of its terms at which a residual's rounding error meets `tol`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.sides import Side
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.problems.form import Form

# Rows in float64 are often printed to no more digits than float32 has. That excuses this many floors at most.
PRINTED_FLOORS = 1000

_SINGLE_EPS, _DOUBLE_EPS = (float(np.finfo(dtype).eps) for dtype in (np.float32, np.float64))


class Sizes(NamedTuple):
    """The largest entries at a point, equilibrated."""

    x: jax.Array
    sides: jax.Array  # of the rows
    force: jax.Array  # ∇h(x), or μ and λ as far as the values of f and g account for it
    slope: jax.Array  # that, or what cancels in ∇h
    stiffness: jax.Array  # the force that moving x by 1 would take
    # The largest terms in the user's units too, so that neither those nor ours can inflate a floor.
    row: jax.Array
    column: jax.Array


def _floor(typical: jax.Array, limit: Any, largest: jax.Array, rounding: Any, tol: jax.Array) -> jax.Array:
    """φ or ψ. Beside the largest term, no arithmetic is asked for more than float64 resolves."""
    finest = settings.ROUNDINGS * _DOUBLE_EPS / tol * largest
    return jnp.minimum(typical, jnp.maximum(limit, rounding * largest)) + finest


def for_rows(form: Form, scales: ResidualScales, rows: Side, sizes: Sizes, rounding: Any) -> list[jax.Array]:
    """θ·R + φ; then with the rounding of the data's sides; and then with that of K too."""
    unit, typical = (form.split(v)[1] for v in (scales.units, scales.floors))
    largest = jnp.minimum(jnp.maximum(sizes.x, sizes.sides) * unit, sizes.row)
    floor = _floor(typical, 1, largest, rounding, scales.tol)
    # A penalty's rows cannot be violated, so they are judged together, by x or Kx.
    together = (
        jnp.minimum(floor, sizes.x * unit + scales.tol * floor) + jnp.minimum(sizes.x, sizes.sides) * unit
    )
    together += rounding * rows.cancelling
    if form.g.is_finite:
        return [together] * 3
    # Cancellation may cost half the digits of a side. A side of zero has none to lose to rounding.
    most = jnp.maximum(rows.net + typical, 1) * jax.lax.rsqrt(scales.tol)
    counted = jnp.minimum(jnp.maximum(settings.CANCELLING_SHARE, rounding) * rows.cancelling, most)
    allowed = jnp.maximum(counted, jnp.where(rows.net == 0, rounding * rows.cancelling, 0)) + floor
    allowed = jnp.where(form.g.unconstrained, together, allowed) if form.g.unconstrained.any() else allowed

    def forgiven(terms: jax.Array) -> jax.Array:
        coarse, printed = (
            settings.DATA_ROUNDINGS * eps / scales.tol * terms
            for eps in (form.structure.resolution, _SINGLE_EPS)
        )
        return allowed + jnp.maximum(coarse, jnp.minimum(printed, PRINTED_FLOORS * floor))

    of_sides = jnp.minimum(rows.cancelling, settings.SUMMED_SIDES * (rows.net + typical))
    return [allowed, forgiven(of_sides), forgiven(rows.cancelling)]


def for_columns(
    form: Form, scales: ResidualScales, columns: Side, sizes: Sizes, rounding: Any
) -> list[jax.Array]:
    """θ·C + ψ, and then with the rounding of the data."""
    unit, typical = (form.split(v)[0] for v in (scales.units, scales.floors))
    limit = jnp.maximum(sizes.force, sizes.stiffness / unit) / unit
    largest = jnp.minimum(sizes.slope / unit, sizes.column)
    floor = _floor(typical, limit, largest, rounding, scales.tol)
    if form.restores_image:
        # Pixels have one unit, so the image's contrast sets the floor of them all.
        floor += sizes.slope * jnp.minimum(sizes.sides / nonzero(sizes.x * unit), 1 / unit)
    # Terms that dwarf the slope mean ill conditioning, where a small residual says little.
    counted = jnp.minimum(settings.CANCELLING_SHARE * columns.cancelling, sizes.slope / unit)
    allowed = jnp.maximum(counted, rounding * columns.cancelling) + floor
    coarse = settings.DATA_ROUNDINGS * form.structure.resolution / scales.tol
    return [allowed, allowed + coarse * columns.cancelling]
