"""How far x may be from the solution, which a small residual does not say.

The error δ of a point solves N·δ = E·(residuals + rounding), with N and E as in `fixed_point`. The rounding
has the size of each entry's terms and random signs: statistical condition estimation (Kenney and Laub, 1994).
"""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.engine.fixed_point import Optimality, jacobian_of, linearised
from fastfb_jax.engine.optimality import is_dense, solve_by_products, solve_linearised
from fastfb_jax.engine.residuals import Squares, sides
from fastfb_jax.linalg import operators, tree

# Two rounds have the size of the terms, and the second frees what the first leaves in doubt. In the last,
# all entries are equally large, so that large terms cannot hide a direction that is not resolved.
_ROUNDS = 3
_ROUNDINGS = 2
# An estimate from few samples can be low, so it is multiplied by this.
_SAFETY = 3
_TOL = 1e-5
_ROUGH_TOL = 1e-2
_GAIN = 0.7


def error_limit(tol: Any) -> Any:
    """The largest relative error of a float32 solve that counts as solved: 1%, unless `tol` is loose."""
    return jnp.maximum(1e-2, 100 * tol)


def _residuals_and_terms(system: Optimality) -> tuple[jax.Array, jax.Array]:
    """In the units of z."""
    primal, dual = sides(system.form, Squares.of(system.form), system.point)
    residuals = jnp.concatenate([-dual.residual, primal.residual])
    terms = jnp.concatenate([dual.net + dual.cancelling, primal.net + primal.cancelling])
    return system.units * residuals, system.units * terms


def _relative_in_x(system: Optimality, error: jax.Array, least_size: jax.Array) -> jax.Array:
    return tree.largest(system.unpack(error)[0]) / tree.largest(system.point.x, least_size)


def estimated_error(system: Optimality, least_size: jax.Array, least_dual: jax.Array) -> jax.Array:
    """An upper estimate of the relative error of x, and of each multiplier, on which the derivative rests.

    It is infinite where rounding could move x along a direction that the system does not resolve.
    """
    form, size, eps = system.form, len(system.tau), jnp.finfo(system.form.dtype).eps
    residuals, terms = _residuals_and_terms(system)
    length = tree.largest(system.z, system.pack(least_size, 0 * least_dual))
    signs = operators.probe(_ROUNDS * len(terms), form.dtype).reshape(_ROUNDS, -1)
    # Redundant rows make the system singular in λ alone, up to the accuracy of a null vector.
    leak = 30 * eps if is_dense(form) else 10 * eps**0.5

    def one_round(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, shift, worst = carry
        shifted, last = system.shifted(shift), count == _ROUNDS - 1
        rounding = _ROUNDINGS * eps * signs[count]
        noise = jnp.where(last, rounding * jnp.sign(terms) * length, residuals + rounding * terms)
        noise = jnp.where(system.usable, noise, 0)
        slope = linearised(shifted.proxes, shifted.certificates)
        error, converged, left = solve_linearised(shifted, slope(noise), jnp.asarray(_TOL, form.dtype), False)
        resolved = tree.norm(slope(left)[:size]) <= leak * tree.norm(left) + eps * tree.norm(slope(noise))
        in_dual = tree.largest(system.unpack(error)[1] / jnp.maximum(jnp.abs(system.point.dual), least_dual))
        in_x = _relative_in_x(system, error, least_size)
        relative = _SAFETY * jnp.where(last, tree.largest(error) / length, jnp.maximum(in_x, in_dual))
        relative = jnp.where(converged & resolved & ~jnp.isnan(relative), relative, jnp.inf)
        doubt = _SAFETY * (jnp.abs(noise) + jnp.abs(linearised(shifted.descend, system.z)(error)))
        return count + 1, jnp.where(count == 0, releasing(system, doubt), 0), jnp.maximum(worst, relative)

    start: tuple[jax.Array, ...] = (jnp.int32(0), jnp.zeros_like(terms), jnp.zeros((), form.dtype))
    return loops.repeat(one_round, start, _ROUNDS)[2]


def evident_error(system: Optimality, least_size: jax.Array, steps: jax.Array) -> jax.Array:
    """A lower estimate of the relative error of x: a Newton step from a limited number of Krylov steps.

    It counts only if it lowers the residual, so that drifting among many solutions does not.
    """
    rhs = linearised(system.proxes, system.certificates)(_residuals_and_terms(system)[0])
    error = solve_by_products(system, rhs, _ROUGH_TOL, False, steps).x
    gains = tree.norm(rhs - jacobian_of(system)(error)) < _GAIN * tree.norm(rhs)
    return jnp.where(gains, _relative_in_x(system, error, least_size), 0)


def releasing(system: Optimality, doubt: jax.Array) -> jax.Array:
    """A shift within `doubt` that frees each entry and row whose multiplier may really be zero."""
    form, size = system.form, len(system.tau)
    if not (form.f.separable and form.g.separable):
        return jnp.zeros_like(doubt)
    at, ones = system.certificates, loops.varying(jnp.ones_like(doubt))
    # A free entry of x has slope 1, and the multiplier of a free row has slope 0.
    sense = jnp.where(jnp.arange(len(doubt)) < size, ones, -ones)
    below, here, above = (sense * jax.jvp(system.proxes, (at + k * doubt,), (ones,))[1] for k in (-1, 0, 1))
    return jnp.where(above > here, doubt, jnp.where(below > here, -doubt, 0))
