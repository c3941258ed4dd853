"""What the data's dtype can hold of a point that is far from the origin.

Rounding moves x by a share of its size, however small the differences that the problem is about.
"""

import jax
import jax.numpy as jnp

from fastfb_jax.engine.precision import rounded
from fastfb_jax.engine.start import Start
from fastfb_jax.engine.state import SolverData
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point, join
from fastfb_jax.problems.scaling import hessian_diagonal

# Rounding x may move a row by this share of its side, or of 1, and the objective by this share of its terms.
TOLERATED = 1e-2
# A float32 start is far if it is this many times as large as the data make x.
FAR = 1e3


def nearer(data: SolverData, start: Start) -> Start:
    """The origin, in place of a start whose size neither the data nor the objective account for.

    Steps do not move along a direction that the problem leaves free, so the answer would lose its digits.
    """
    form, scales = data.form, data.scales
    coarse = form.structure.data_dtype == jnp.float32 and not form.restores_image
    if not (data.options.started and form.has_objective and coarse):
        return start
    force = form.gradient_at_zero() * start.x
    gain, terms, size = tally(sums=[force, jnp.abs(force)], peaks=[start.x / form.split(scales.units)[0]])
    natural = jnp.maximum(scales.primal_floor, scales.gradient_norm / scales.primal_weight)
    has_data = (scales.gradient_norm > 0) | (scales.distance > 0)
    far = has_data & (size > FAR * natural)
    far &= jnp.abs(gain) <= TOLERATED * (terms + scales.gradient_norm * size)
    return start._replace(
        x=jnp.where(far, 0, start.x), warm=None if start.warm is None else start.warm & ~far
    )


def loss(form: Form, point: Point, steps: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The relative error of x in float32, and the harm that it does, as a share of what is tolerated.

    `steps` equilibrate the problem at the point, and so show the curvature of a general h.
    """
    change = rounded(point.x) - point.x
    u, bound = point.u + form.K.apply(change), point.u
    if form.g.separable:
        # A row without a multiplier only has to hold.
        bound = jnp.where(point.dual == 0, form.nearest_feasible(u), bound)
    # A side that is all but zero has no digits to lose, and a penalty's rows cannot be violated.
    side = jnp.maximum(jnp.abs(bound + form.b), jnp.abs(form.b))
    exempt = (jnp.abs(side if form.g.separable else form.b) < TOLERATED) | form.g.unconstrained
    moved = jnp.where(exempt, 0, (u - bound) / jnp.maximum(side, 1))
    known = form.structure.bounds_curvature
    curvature = hessian_diagonal(form.structure) if known else 1 / form.split(steps)[0]
    harm = jnp.where(jnp.abs(change) > TOLERATED, curvature * change**2, 0)
    if not form.g.separable:
        # A cone's entries can dwarf the constants that decide it. The multipliers show what their loss costs.
        lost = ~exempt & (jnp.abs(u - bound) > TOLERATED * jnp.maximum(jnp.abs(form.b), 1))
        harm = join(harm, jnp.where(lost, jnp.abs(point.dual * (u - bound)), 0))
    energy, *terms, error, size, on_rows = tally(
        sums=[
            harm,
            point.x * form.gradient_at_zero(),
            point.x * point.mu,
            (point.u + form.b) * point.dual,
        ],
        peaks=[change, point.x, moved],
    )
    # At a solution, these terms balance xᵀ∇²h·x.
    on_objective = jnp.where(energy > 0, energy / (energy + sum(map(jnp.abs, terms))), 0)
    return error / first_positive(size), jnp.maximum(on_rows, on_objective) / TOLERATED
