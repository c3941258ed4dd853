"""Steps that equilibrate the optimality system at a solution.

The solver's scaling serves every active set, and knows nothing of a general h. Here Ruiz passes (2001) are
run on the system that the derivative solves,

    [ √τ H √τ   √τ Kᵀ √σ ]    restricted to the free entries of x and the active rows,
    [ √σ K √τ      0     ]

until each of its rows has about unit length.
"""

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.engine import newton
from fastfb_jax.linalg import operators, tree
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form, Point
from fastfb_jax.problems.scaling import hessian_diagonal
from fastfb_jax.problems.terms import Term

Steps = tuple[jax.Array, jax.Array]

_MOST_PASSES = 12
# The passes end when no length is further from 1 than this factor.
_BALANCED = 4


def _prox_slope(term: Term, at: jax.Array, steps: jax.Array, otherwise: float) -> jax.Array:
    return term.slope(at, steps) if term.separable else jnp.full_like(at, otherwise)


def _readable(
    term: Term, step: jax.Array, given: jax.Array, slope: jax.Array, x: jax.Array, subgradient: jax.Array
) -> jax.Array:
    """Limit a step so that the piece of the prox can still be read from x + step·subgradient."""
    reach, tiny = jnp.finfo(step.dtype).eps ** -0.75, 16 * jnp.finfo(step.dtype).tiny
    if term.separable:
        # Beside a kink, x is all that tells a moving entry from a held one.
        moving = (slope > 0.5) & (subgradient != 0) & (x != 0)
        step = jnp.where(moving, jnp.minimum(step, reach * jnp.abs(x / subgradient)), step)
    else:
        step = jnp.clip(step, given / reach, given * reach)
    return jnp.clip(step, tiny, 1 / tiny)


def equilibrated_steps(form: Form, point: Point, steps: Steps) -> Steps:
    """τ and σ, from `steps` under which x and τμ are about equally large."""
    squares, diagonal = form.K.squared(), jnp.abs(hessian_diagonal(form.structure))

    def curvature(tau: jax.Array, free: jax.Array) -> jax.Array:
        """For a semidefinite H the diagonal bounds the rest. A general one is sampled."""
        if form.structure.quadratic:
            return tau * diagonal
        return jnp.sqrt(
            tau * operators.sampled_squares(lambda v: form.hessian_product(point.x, v), free * tau)
        )

    def one_pass(carry: tuple[jax.Array, Steps]) -> tuple[jax.Array, Steps]:
        count, (tau, sigma) = carry
        free = jnp.clip(_prox_slope(form.f, point.x + tau * point.mu, tau, 1), 0, 1)
        active = jnp.clip(1 - _prox_slope(form.g, point.u + point.dual / sigma, 1 / sigma, 0), 0, 1)
        bending = curvature(tau, free)
        # Trading τ against σ leaves K's block alone, and keeps the curvature from drowning beside it.
        # At a vertex no curvature is needed, and a tiny ridge would only send the steps to extremes.
        freedom, largest = tally(sums=[free], peaks=[free * bending])
        vertex = newton.is_diagonal(form) & (freedom < tree.total(active) + 0.5)
        trade = jnp.where(largest > jnp.where(vertex, 1, 0), 1 / largest, 1)
        columns = jnp.sqrt((trade * bending) ** 2 + tau * squares.adjoint(active * sigma))
        rows = jnp.sqrt(sigma * squares.apply(free * tau))
        columns, rows = (jnp.where((v > 0) & (v < jnp.inf), v, 1) for v in (columns, rows))
        imbalance = tree.largest(free * jnp.log(columns), active * jnp.log(rows))
        tau = _readable(form.f, tau * trade / columns, steps[0], free, point.x, point.mu)
        sigma = 1 / _readable(form.g, trade * rows / sigma, 1 / steps[1], 1 - active, point.u, point.dual)
        count = jnp.where(imbalance > jnp.log(_BALANCED), count + 1, _MOST_PASSES)
        return count, (form.f.pool(tau), form.g.pool(sigma))

    tau, sigma = loops.while_loop(lambda carry: carry[0] < _MOST_PASSES, one_pass, (jnp.int32(0), steps))[1]
    return _power_of_four(tau), _power_of_four(sigma)


def _power_of_four(steps: jax.Array) -> jax.Array:
    """Steps whose roots scale without rounding, so that the slope of a prox is exactly 0 or 1."""
    bits = jnp.finfo(steps.dtype)
    exponent = 2 * jnp.round(jnp.log2(steps) / 2).astype(f"int{bits.bits}") + bits.maxexp - 1
    return jax.lax.bitcast_convert_type(exponent << bits.nmant, steps.dtype)
