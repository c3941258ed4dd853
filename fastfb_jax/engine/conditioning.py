"""Steps that equilibrate the optimality system at a solution.

The solver's scaling serves every active set, and knows nothing of a general h. Here Ruiz passes (2001) are
run on the system that the derivative solves,

    [ √τ H √τ   √τ Kᵀ √σ ]    restricted to the free entries of x and the active rows,
    [ √σ K √τ      0     ]

until each of its rows has about unit length.
"""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.base.fusion import fuse
from fastfb_jax.linalg import operators
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point, join
from fastfb_jax.problems.scaling import hessian_diagonal

# The system is equilibrated until no row's length is further from 1 than this factor.
CONDITIONING_PASSES = 12
CONDITIONED = 4
# A step times a multiplier may exceed x by eps to minus this power, which leaves x a quarter of its digits.
READABLE_POWER = 0.75


def _diagonal_jacobian(form: Form, v: jax.Array, steps: jax.Array) -> jax.Array:
    """That of F's prox. Of a term that is not separable, all entries count as free and all rows as active."""
    if form.separable:
        return jnp.clip(form.prox_jacobian(v, steps)[1], 0, 1)
    parts = zip((form.f, form.g), form.split(v), form.split(steps), (1, 0), strict=True)
    return join(
        *(
            jnp.clip(F.prox_jacobian(v, t), 0, 1) if F.separable else jnp.full_like(v, J)
            for F, v, t, J in parts
        )
    )


def _readable(form: Form, point: Point, steps: jax.Array, given: jax.Array, jacobian: jax.Array) -> jax.Array:
    """Limit the steps so that the piece of the prox can still be read from x + step·subgradient."""
    reach = jnp.finfo(form.dtype).eps ** -READABLE_POWER
    # The steps reach the derivative in the data's dtype.
    tiny = 16 * max(float(jnp.finfo(dtype).tiny) for dtype in (form.dtype, form.structure.data_dtype))
    # Beside a kink, x is all that tells a moving entry from a held one.
    limit = jnp.where(point.primal != 0, reach * jnp.abs(point.primal / point.multipliers), jnp.inf)
    limited = jnp.where(jacobian > 0.5, jnp.minimum(steps, limit), steps)
    if not form.separable:
        separable = join(*(jnp.full(term.layout.size, term.separable) for term in (form.f, form.g)))
        limited = jnp.where(separable, limited, jnp.clip(steps, given / reach, given * reach))
    return jnp.clip(limited, tiny, 1 / tiny)


def equilibrated_steps(form: Form, point: Point, given: jax.Array) -> jax.Array:
    """(τ, 1/σ), from steps under which x and τμ are about equally large."""
    squares, diagonal = form.K.squared(), jnp.abs(hessian_diagonal(form.structure))
    if form.structure.logistic:
        diagonal = form.structure.B.squared().adjoint(form.loss_curvature(point.x))
    is_x = jnp.arange(len(given)) < point.size
    # The ratios of the steps in a block stay, for they keep a cone's point well scaled.
    within: Any = given / form.pool(given) if form.scalable else 1

    def curvature(tau: jax.Array, free: jax.Array) -> jax.Array:
        """For a semidefinite H the diagonal bounds the rest. A general one is sampled."""
        if form.structure.bounds_curvature:
            return tau * diagonal
        return jnp.sqrt(
            tau * operators.sampled_squares(lambda v: form.hessian_product(point.x, v), free * tau)
        )

    def one_pass(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count, steps = carry
        jacobian = _diagonal_jacobian(form, point.primal + steps * point.multipliers, steps)
        # Free entries of x and active rows, and their τ and σ.
        present, squared_units = jnp.where(is_x, jacobian, 1 - jacobian), jnp.where(is_x, steps, 1 / steps)
        jacobian, present, squared_units = fuse((jacobian, present, squared_units))
        (free, active), (tau, sigma) = form.split(present), form.split(squared_units)
        on_x, on_rows = form.split(present * squared_units)
        hessian = curvature(tau, free)
        # Trading τ against σ leaves K's block alone, and keeps the curvature from drowning beside it.
        # At a vertex no curvature is needed, and a tiny ridge would only send the steps to extremes.
        freedom, constraints, largest = tally(sums=[free, active], peaks=[free * hessian])
        vertex = form.separable & (freedom < constraints + 0.5)
        trade = jnp.where(largest > jnp.where(vertex, 1, 0), 1 / largest, 1)
        lengths = join((trade * hessian) ** 2 + tau * squares.adjoint(on_rows), sigma * squares.apply(on_x))
        lengths = first_positive(jnp.sqrt(lengths))
        (imbalance,) = tally(peaks=[present * jnp.log(lengths)])
        steps = _readable(form, point, trade * steps * jnp.where(is_x, 1 / lengths, lengths), given, jacobian)
        unfinished = imbalance > jnp.log(CONDITIONED)
        return jnp.where(unfinished, count + 1, CONDITIONING_PASSES), within * form.pool(steps)

    start = jnp.int32(0), given
    steps = loops.while_loop(lambda c: c[0] < CONDITIONING_PASSES, one_pass, start)[1]
    return within * _power_of_four(form.pool(steps) if form.scalable else steps)


def _power_of_four(steps: jax.Array) -> jax.Array:
    """Steps whose roots scale without rounding, so that the Jacobian of a prox is exactly 0 or 1."""
    bits = jnp.finfo(steps.dtype)
    exponent = 2 * jnp.round(jnp.log2(steps) / 2).astype(f"int{bits.bits}") + bits.maxexp - 1
    return jax.lax.bitcast_convert_type(exponent << bits.nmant, steps.dtype)
