"""How far x may be from the solution, which a small residual does not say.

The error δ of a point solves N·δ = E·(residuals + rounding), with N and E as in `optimality`. The rounding
has the size of each entry's terms and random signs: statistical condition estimation (Kenney and Laub, 1994).
"""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.autodiff.linear_solve import (
    COMPENSATED_STEPS,
    is_dense,
    solve_by_basis,
    solve_by_products,
    solve_linearised,
)
from fastfb_jax.autodiff.optimality import Optimality
from fastfb_jax.base import loops, settings
from fastfb_jax.engine.sides import Squares, sides
from fastfb_jax.linalg import operators, tree
from fastfb_jax.linalg.lanczos import Map
from fastfb_jax.problems.point import join

# The largest relative error that counts as solved.
ERROR_LIMIT = 1e-2
# An estimate from few samples can be low, so it is multiplied by this.
ESTIMATE_SAFETY = 3
# On the wrong side of a kink the derivative is simply another one, so there x must be this much nearer.
KINK_SAFETY = 10
# A kink is a jump of this size in the Jacobian of a prox.
KINK_JUMP = 0.1
# The accuracy of a null vector, in roundings.
NULL_ROUNDINGS = 8
ESTIMATE_TOL = 1e-5
# A trial of refinement gets half the steps that the derivative will have.
TRIAL_STEPS = COMPENSATED_STEPS // 2
# The cheap check of a large solve: its tolerance, and the share of the residual below which its step counts.
CHEAP_ESTIMATE_TOL = 1e-2
CHEAP_ESTIMATE_GAIN = 0.7

# The rounds of the estimate, in order:
_AT_THE_POINT = 0  # rounding of the size of the terms; then again, with what may have a zero multiplier freed
_EVEN = 2  # all entries equally large, so that large terms cannot hide a direction that is not resolved
_ROWS_ALONE = 3  # at a degenerate point, without the redundant inequalities, which may hide parallel rows
_ROUNDS = 4


def _residuals_and_terms(system: Optimality) -> tuple[jax.Array, jax.Array]:
    """In the units of z."""
    primal, dual = sides(
        system.form, Squares.of(system.form), system.point, system.form.gradient(system.point.x)
    )
    residuals = join(-dual.residual, primal.residual)
    terms = join(dual.net + dual.cancelling, primal.net + primal.cancelling)
    return system.units * residuals, system.units * terms


def _relative_in_x(system: Optimality, error: jax.Array, least_size: jax.Array) -> jax.Array:
    return tree.largest(system.unpack(error)[0]) / tree.largest(system.point.x, least_size)


def estimated_error(system: Optimality, least_sizes: jax.Array) -> jax.Array:
    """An upper estimate of the relative error of x, and of each multiplier, on which the derivative rests.

    It is infinite where rounding could move x along a direction that the system does not resolve.
    """
    form, eps = system.form, jnp.finfo(system.form.dtype).eps
    least_size, least_dual = form.split(least_sizes)
    residuals, terms = _residuals_and_terms(system)
    length = tree.largest(system.z, system.pack(least_size, 0 * least_dual))
    signs = operators.probe(_ROUNDS * len(terms), form.dtype).reshape(_ROUNDS, -1)

    on_rows, multipliers = ~system.is_x, jnp.abs(system.point.multipliers) * system.roots

    def one_round(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, shift, worst = carry
        shifted, even = system.shifted(shift), count == _EVEN
        rounding = settings.DATA_ROUNDINGS * eps * signs[count]
        noise = jnp.where(even, rounding * jnp.sign(terms) * length, residuals + rounding * terms)
        noise = jnp.where(system.usable & (on_rows | (count != _ROWS_ALONE)), noise, 0)
        E = shifted.prox_jacobian()
        error, converged, null = solve_linearised(
            shifted, E(noise), jnp.asarray(ESTIMATE_TOL, form.dtype), False
        )
        resolved = _only_rows_repeat(shifted, E, null, tree.norm(E(noise)))
        in_dual = tree.largest(system.unpack(error)[1] / jnp.maximum(jnp.abs(system.point.dual), least_dual))
        in_x = jnp.maximum(_relative_in_x(system, error, least_size), jnp.where(count < _EVEN, in_dual, 0))
        relative = ESTIMATE_SAFETY * jnp.where(even, tree.largest(error) / length, in_x)
        relative = jnp.where(converged & resolved & ~jnp.isnan(relative), relative, jnp.inf)

        change = jnp.where(even, E(null), error)
        moved = jnp.abs(change - system.operator_jacobian()(change))
        redundant = moved > NULL_ROUNDINGS * eps * tree.largest(moved)
        doubt = jnp.where(even, 1.01 * redundant * multipliers, ESTIMATE_SAFETY * (jnp.abs(noise) + moved))
        release, near_kink = pieces_in_doubt(system, doubt)
        relative *= jnp.where(jnp.any(near_kink) & (count < _EVEN), KINK_SAFETY, 1)
        count = jnp.where(even & (tree.largest(release) == 0), _ROUNDS, count + 1)
        return count, jnp.where(count == _EVEN, 0, release), jnp.maximum(worst, relative)

    start: tuple[jax.Array, ...] = (
        jnp.int32(_AT_THE_POINT),
        jnp.zeros_like(terms),
        jnp.zeros((), form.dtype),
    )
    return loops.while_loop(lambda carry: carry[0] < _ROUNDS, one_round, start)[2]


def refined_error(system: Optimality, least_sizes: jax.Array) -> jax.Array:
    """The same after pivots, from compensated residuals, which need no model of their rounding.

    It is infinite unless refinement with the pivots' factor converges, as the derivative's then does too.
    """
    form, point, E = system.form, system.point, system.prox_diagonal()
    least_size, least_dual = form.split(least_sizes)
    s, r = form.structure.compensated(point.x, point.dual, [form.b, point.u], [form.c], form.q, point.mu)

    def solve(rhs: jax.Array) -> tuple[jax.Array, Any]:
        answer = solve_by_basis(system, None, E * rhs, None, False, TRIAL_STEPS, noise=0)
        in_dual = tree.largest(system.unpack(answer.x)[1] / jnp.maximum(jnp.abs(point.dual), least_dual))
        error = jnp.maximum(_relative_in_x(system, answer.x, least_size), in_dual)
        # Nearer to singular than this, convergence is no proof (Demmel and others, 2006).
        regular = settings.ROUNDINGS * jnp.finfo(form.dtype).eps * tree.largest(answer.x) <= tree.largest(rhs)
        return operators.probe(len(rhs), form.dtype), (error, answer.converged, regular)

    errors, converged, regular = loops.scan(solve, system.units * join(-s, r), 2)[1]
    # The probe shows that it does. Only the norm of the error counts, and its small entries may never settle.
    return jnp.where(converged[1] & jnp.all(regular), ESTIMATE_SAFETY * KINK_SAFETY * errors[0], jnp.inf)


def _only_rows_repeat(system: Optimality, E: Map, null: jax.Array, rhs_size: jax.Array) -> jax.Array:
    """Whether a null vector lies in λ alone, and its rows cancel to rounding and not just nearly."""
    size, eps = system.point.size, jnp.finfo(null.dtype).eps
    null, accuracy = E(null), NULL_ROUNDINGS * eps if is_dense(system.form) else 3 * eps**0.5
    rest = E(system.operator_jacobian()(null.at[:size].set(0)))
    allowed = accuracy * tree.norm(null) + eps * rhs_size
    return (tree.norm(null[:size]) <= 4 * allowed) & (tree.norm(rest[:size]) <= allowed)


def evident_error(system: Optimality, least_size: jax.Array, steps: jax.Array) -> jax.Array:
    """A lower estimate of the relative error of x: a Newton step from a limited number of Krylov steps.

    It counts only if it lowers the residual, so that drifting among many solutions does not. Where that is
    mostly rounding, its part along the step still shows the gain.
    """
    rhs = system.prox_jacobian()(_residuals_and_terms(system)[0])
    error = solve_by_products(system, rhs, CHEAP_ESTIMATE_TOL, False, steps).x
    left = rhs - system.jacobian()(error)
    gains = tree.norm(left) < CHEAP_ESTIMATE_GAIN * tree.norm(rhs)
    wanted, unmet = tree.inner(rhs, error), tree.inner(left, error)
    gains |= (wanted > 0) & (unmet < CHEAP_ESTIMATE_GAIN * wanted)
    # A step that overshoots counts as far as a line search would go.
    length = jnp.where((wanted > 0) & (unmet < 0), wanted / (wanted - unmet), 1)
    return jnp.where(gains, length * _relative_in_x(system, error, least_size), 0)


def pieces_in_doubt(system: Optimality, doubt: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A shift within `doubt` that frees what may have a zero multiplier, and what is near a kink."""
    if not system.form.separable:
        return jnp.zeros_like(doubt), jnp.zeros(doubt.shape, bool)
    # A free entry of x has E = 1, and the multiplier of a free row has E = 0.
    sense = jnp.where(system.is_x, 1, -1)
    below, here, above = (sense * system.shifted(k * doubt).prox_diagonal() for k in (-1, 0, 1))
    return jnp.where(above > here, doubt, jnp.where(below > here, -doubt, 0)), jnp.abs(
        above - below
    ) > KINK_JUMP
