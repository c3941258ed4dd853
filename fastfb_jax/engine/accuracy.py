"""How far x may be from the solution, which a small residual does not say.

The error δ of a point solves N·δ = E·(residuals + rounding), with N and E as in `optimality`. The rounding has
the size of each entry's terms and random signs, as in statistical condition estimation (Kenney and Laub, 1994).
"""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.engine.optimality import Optimality, is_dense, solve_linearised
from fastfb_jax.engine.residuals import Squares, sides
from fastfb_jax.linalg import operators, tree

# Two rounds have the size of the terms, and the second frees what the first leaves in doubt. In the last,
# all entries are equally large, so that large terms cannot hide a direction that is not resolved.
_ROUNDS = 3
_ROUNDINGS = 2
# An estimate from few samples can be low, so it is multiplied by this.
_SAFETY = 3
_TOL = 1e-5


def error_limit(tol: Any) -> Any:
    """The largest relative error of a float32 solve that counts as solved: 1%, unless `tol` is loose."""
    return jnp.maximum(1e-2, 100 * tol)


def estimated_error(system: Optimality, least_size: jax.Array, least_dual: jax.Array) -> jax.Array:
    """The error of x over its size, which is at least `least_size` in each entry's units.

    It is infinite where rounding could move x along a direction that the system does not resolve.
    """
    form, point, size = system.form, system.point, len(system.tau)
    eps, units = jnp.finfo(form.dtype).eps, system.units
    primal, dual = sides(form, Squares.of(form.structure), point)
    residuals = units * jnp.concatenate([-dual.residual, primal.residual])
    terms = units * jnp.concatenate([dual.net + dual.cancelling, primal.net + primal.cancelling])
    rounding, floor = _ROUNDINGS * eps * terms, jnp.pad(least_size, (0, len(system.sigma))) / units
    signs = operators.probe(_ROUNDS * len(units), form.dtype).reshape(_ROUNDS, -1)
    # Redundant rows make the system singular in λ alone, up to the accuracy of a null vector.
    leak = 30 * eps if is_dense(form) else 10 * eps**0.5

    def one_round(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, shift, worst = carry
        shifted = system.shifted(shift)
        even = _ROUNDINGS * eps * jnp.sign(terms) * tree.largest(system.z, floor)
        noise = jnp.where(count == _ROUNDS - 1, even * signs[count], residuals + rounding * signs[count])
        prox_jacobian = jax.linearize(shifted.proxes, shifted.certificates)[1]
        rhs = prox_jacobian(noise)
        answer = solve_linearised(shifted, rhs, jnp.asarray(_TOL, form.dtype), False)
        resolved = tree.norm(prox_jacobian(answer.unreachable)[:size]) <= leak * tree.norm(
            answer.unreachable
        ) + eps * tree.norm(rhs)
        # x in the user's units, and x and λ together in equilibrated ones, on which the derivative rests.
        in_x, in_both = (
            _SAFETY * tree.largest(scale * answer.x) / tree.largest(scale * system.z, scale * floor)
            for scale in (jnp.where(jnp.arange(len(units)) < size, units, 0), 1)
        )
        in_dual = _SAFETY * tree.largest(
            system.unpack(answer.x)[1] / jnp.maximum(jnp.abs(point.dual), least_dual)
        )
        relative = jnp.where(count == _ROUNDS - 1, in_both, jnp.maximum(in_x, in_dual))
        relative = jnp.where(answer.converged & resolved & ~jnp.isnan(relative), relative, jnp.inf)
        doubt = jnp.abs(noise) + jnp.abs(jax.jvp(shifted.descend, (system.z,), (answer.x,))[1])
        return (
            count + 1,
            jnp.where(count == 0, releasing(system, _SAFETY * doubt), 0),
            jnp.maximum(worst, relative),
        )

    start: tuple[jax.Array, ...] = (jnp.int32(0), jnp.zeros_like(units), jnp.zeros((), form.dtype))
    return loops.repeat(one_round, start, _ROUNDS)[2]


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
