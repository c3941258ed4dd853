"""A problem's natural sizes, against which residuals and certificates are judged. See `residuals`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import Struct
from fastfb_jax.engine.sides import Squares
from fastfb_jax.functions.atoms import MATRIX_KINDS
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import join
from fastfb_jax.problems.scaling import Scaling, hessian_diagonal

# Below these tolerances, rounding in the steps ends progress on ordinary problems.
TOL = settings.ByPrecision(1e-8, 1e-5)
# For float32 data that are solved in float64: the rounding of the returned point.
WIDENED_TOL = 1e-7
# For an image under total variation or the like, whose objective then has four or five digits. Its steps
# converge sublinearly, and take several times as long for one more.
MODERATE_TOL = 1e-4
# Data this much smaller than the problem's natural size are taken for rounding noise.
NEGLIGIBLE_DATA = 1e-6


def default_tol(dtype: Any, data_dtype: Any = None) -> float:
    """For an arithmetic, and for data that may be coarser."""
    return WIDENED_TOL if (dtype, data_dtype) == (jnp.float64, jnp.float32) else TOL(dtype)


def harmonic_terms(data: jax.Array) -> list[jax.Array]:
    """What sums to the numerator and the denominator of the harmonic mean of the nonzero magnitudes."""
    counts = (jnp.abs(data) > 0) & (jnp.abs(data) < jnp.inf)
    return [counts.astype(data.dtype), jnp.where(counts, 1 / jnp.abs(data), 0)]


def _harmonic_mean(count: jax.Array, inverses: jax.Array, otherwise: Any) -> jax.Array:
    return jnp.where((inverses > 0) & (inverses < jnp.inf), count / inverses, otherwise)


def _as_data(form: Form, distances: jax.Array, origin: jax.Array) -> jax.Array:
    """An eigendecomposition leaves rounding noise in every entry, which would set a harmonic mean."""
    if form.separable:
        return distances
    in_matrices = np.concatenate([outline.covered_by(*MATRIX_KINDS) for outline in form.outlines()])
    return jnp.where(in_matrices, origin, distances) if in_matrices.any() else distances


class ResidualScales(Struct):
    """All sizes are in equilibrated units, in which (x, u) is divided by `units` and (μ, λ) multiplied."""

    units: jax.Array  # the roots of `Scaling.steps`
    floors: jax.Array  # ψ and φ in the user's units, before their limits
    squares: Squares | None  # as large as the matrices, so made where they are needed
    curvature: jax.Array
    gradient_norm: jax.Array  # of ∇h(0)
    distance: jax.Array  # the largest from the origin to a domain
    primal_floor: jax.Array  # that or a stand-in, below which the size of x is not taken
    dual_floor: jax.Array
    typical_primal: jax.Array  # the harmonic means behind φ and ψ
    typical_dual: jax.Array
    phi: jax.Array
    primal_weight: jax.Array  # a guess of dual size over primal size, from the curvature if there is any
    weight_by_vectors: jax.Array  # the guess from the vectors alone
    tol: jax.Array  # at which the allowances for rounding apply in full

    def steps(self, primal_weight: Any) -> jax.Array:
        """Those of F's prox, when the multipliers are `primal_weight` times as large as (x, u)."""
        return self.units**2 / primal_weight

    def with_squares(self, form: Form) -> "ResidualScales":
        return self.replace(squares=Squares.of(form))

    @classmethod
    def of(cls, form: Form, scaling: Scaling, tol: jax.Array) -> "ResidualScales":
        # How far from the origin the domains of f and g lie.
        origin = join(jnp.zeros_like(form.q), -form.b)
        units = jnp.sqrt(scaling.steps)
        units, distances = fuse((units, (form.prox(origin, scaling.steps) - origin) / units))
        column, row = form.split(units)
        gradient = column * form.gradient_at_zero()
        diagonal = scaling.columns * hessian_diagonal(form.structure)
        inside, outside = form.split(_as_data(form, distances, origin / units))
        inside = jnp.where((inside == 0) & (diagonal > 0), gradient / diagonal, inside)
        data = join(inside, outside)
        # Where the origin is feasible, only the bounds show how large an LP's x is.
        box: Any = form.box and form.box.function
        bounds = [harmonic_terms(bound / units) for bound in ((box.lower, box.upper) if box else ())]
        gradient_square, distance_square, roots, count, inverses, *of_bounds, gradient_norm, largest = tally(
            sums=[
                *(gradient**2, distances**2, jnp.sqrt(jnp.abs(data)), *harmonic_terms(data)),
                *(near + far for near, far in zip(*bounds, strict=True)),
            ],
            peaks=[gradient, distances],
        )
        extent = first_positive(jnp.where(count > 0, 1, jnp.divide(*of_bounds))) if box else 1
        typical_primal = _harmonic_mean(count, inverses, extent)
        # First-order steps cannot meet a row to the scale of the tiniest data, such as a histogram's tails.
        tol = jnp.maximum(tol, default_tol(form.dtype))
        share = jnp.maximum(settings.CANCELLING_SHARE, settings.ROUNDINGS * jnp.finfo(form.dtype).eps / tol)
        phi = jnp.fmax(typical_primal, share * (roots / count) ** 2)
        curved = (gradient_norm > 0) & (scaling.curvature > 0)
        natural = jnp.where(curved, jnp.minimum(gradient_norm / scaling.curvature, extent), extent)
        primal_floor = jnp.where(largest > 0, jnp.maximum(largest, NEGLIGIBLE_DATA * natural), natural)
        count, inverses = tally(sums=harmonic_terms(jnp.abs(gradient) + diagonal * typical_primal))
        # Where h gives no data, the weights of f and g do.
        penalties = form.f.penalty(typical_primal * column) + form.g.penalty(typical_primal * row)
        typical_dual = _harmonic_mean(
            count, inverses, first_positive(penalties / (typical_primal * len(units)))
        )
        by_vectors = first_positive(jnp.sqrt(gradient_square), typical_dual)
        by_vectors /= first_positive(jnp.sqrt(distance_square), extent)
        sizes = fuse(
            {
                "curvature": scaling.curvature,
                "gradient_norm": gradient_norm,
                "phi": phi,
                "distance": largest,
                "primal_floor": primal_floor,
                "dual_floor": first_positive(gradient_norm, scaling.curvature * primal_floor, typical_dual),
                "typical_primal": typical_primal,
                "typical_dual": typical_dual,
                "primal_weight": first_positive(scaling.curvature, by_vectors),
                "weight_by_vectors": by_vectors,
            }
        )
        floors = join(sizes["typical_dual"] / column, sizes["phi"] * row)
        return cls(units=units, floors=floors, squares=None, tol=tol, **sizes)
