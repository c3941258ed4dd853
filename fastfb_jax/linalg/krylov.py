"""Iterative solvers whose answers are checked, and which tell a singular system from a failure.

All are for maps of norm about 1. Of a singular system they solve the part that lies in the range.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.operators import dot
from fastfb_jax.linalg.reductions import tally

Map = Callable[[jax.Array], jax.Array]

_MOST_PASSES = 4
_RICHARDSON_STEPS = 6
_RESIDUAL_ROUNDINGS = 30
# Rounding alone costs the share eps·‖x‖/‖rhs‖ of x, so beyond this share an answer does not count.
_MOST_ROUNDING = 3e-3


class Answer(NamedTuple):
    x: jax.Array
    converged: jax.Array  # whether the true residual is small, apart from `unreachable`
    unreachable: jax.Array  # the part of the right-hand side that lies outside the range


class _Pass(NamedTuple):
    x: jax.Array
    singular: jax.Array  # a null direction was met, and `x` is a least-squares solution
    spent: jax.Array  # the steps ran out


def _divide(a: jax.Array, b: jax.Array) -> jax.Array:
    return a / jnp.where(b > 0, b, 1)


def _checked(
    one_pass: Callable[[jax.Array, jax.Array], _Pass], apply: Map, rhs: jax.Array, tol: Any
) -> Answer:
    """Repeat a solver on its true residual, from which a recurrence drifts away.

    A pass that ends on a null direction may have moved far along it. So it only shows what can be reached,
    and the next pass solves for that.
    """
    eps, size = jnp.finfo(rhs.dtype).eps, tree.norm(rhs)

    def again(carry: tuple[Any, jax.Array, Answer]) -> tuple[Any, jax.Array, Answer]:
        passes, residual, (x, _, unreachable) = carry
        found = one_pass(residual, tol * size)
        left = rhs - unreachable - apply(x + found.x)
        length, error = map(jnp.sqrt, tally(sums=[(x + found.x) ** 2, left**2]))
        solved = (error <= 10 * (tol * size + eps * length)) & (eps * length <= _MOST_ROUNDING * size)
        singular = found.singular & ~solved
        return (
            jnp.where(solved | (found.spent & ~singular) | jnp.isnan(error), _MOST_PASSES, passes + 1),
            jnp.where(singular, residual - left, left),
            Answer(jnp.where(singular, x, x + found.x), solved, unreachable + jnp.where(singular, left, 0)),
        )

    start = jnp.int32(0), rhs, Answer(jnp.zeros_like(rhs), jnp.asarray(False), jnp.zeros_like(rhs))
    return loops.while_loop(lambda carry: carry[0] < _MOST_PASSES, again, start)[2]


def at_rounding(residual: jax.Array, length: jax.Array, size: jax.Array) -> jax.Array:
    """Whether a residual is all rounding, given the sizes of the solution and the right-hand side."""
    return residual <= _RESIDUAL_ROUNDINGS * jnp.finfo(residual.dtype).eps * (length + size)


def richardson(apply: Map, near_inverse: Map, rhs: jax.Array) -> Answer:
    """A few steps of plain refinement, which converge if each entry settles and only rounding is left."""
    eps = jnp.finfo(rhs.dtype).eps

    def step(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, x, residual, _ = carry
        change = near_inverse(residual)
        x = x + change
        residual = rhs - apply(x)
        moving = jnp.maximum(jnp.abs(change) - eps**0.4 * jnp.abs(x), 0)
        total, error, length, size, unsettled = tally(sums=[x], peaks=[residual, x, rhs, moving])
        settled = at_rounding(error, length, size) & (unsettled <= eps**1.3 * length) & jnp.isfinite(total)
        return count + 1, x, residual, settled

    zeros = jnp.zeros_like(rhs)
    start: tuple[jax.Array, ...] = (jnp.int32(0), zeros, rhs, jnp.asarray(False))
    _, x, _, settled = loops.while_loop(lambda c: (c[0] < _RICHARDSON_STEPS) & ~c[3], step, start)
    return Answer(x, settled, zeros)


def refined(solve: Callable[[jax.Array], Answer], apply: Map, rhs: jax.Array) -> Answer:
    """A solve, and a second for its residual, which makes the error small entry by entry (Skeel, 1980).

    A small error in norm is not enough where an entry that should vanish meets a huge factor later.
    """

    def correct(so_far: Answer) -> Answer:
        found = solve(rhs - so_far.unreachable - apply(so_far.x))
        converged = so_far.converged | found.converged
        x = jnp.where(found.converged, so_far.x + found.x, so_far.x)
        return Answer(
            x,
            converged,
            jnp.where(found.converged, so_far.unreachable + found.unreachable, so_far.unreachable),
        )

    return loops.repeat(correct, Answer(jnp.zeros_like(rhs), jnp.asarray(False), jnp.zeros_like(rhs)), 2)


class _Directions(NamedTuple):
    steps: jax.Array
    solution: jax.Array  # x, and minus the residual
    size: jax.Array  # of the residual
    history: jax.Array  # directions, and their orthonormal images
    singular: jax.Array


def gcr(apply: Map, near_inverse: Map | None, rhs: jax.Array, tol: Any, max_steps: Any) -> Answer:
    """Generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983)."""
    noise, n = 10 * jnp.finfo(rhs.dtype).eps, len(rhs)
    memory = 30 if near_inverse is None else 12

    def step(state: _Directions) -> _Directions:
        direction = -state.solution[n:] if near_inverse is None else near_inverse(-state.solution[n:])
        image = apply(direction)
        # A direction and its image travel as one vector, so that one product orthogonalises both.
        overlap = dot(state.history, jnp.pad(image, (n, 0)))
        pair = jnp.concatenate([direction, image]) - dot(overlap, state.history)
        spent, gained, reach = tally(sums=[pair[:n] ** 2, pair[n:] ** 2, pair[n:] * state.solution[n:]])
        singular = gained <= noise**2 * spent
        scale = jnp.where(singular, 0, jax.lax.rsqrt(gained))
        solution = state.solution - reach * scale**2 * pair
        history = jax.lax.dynamic_update_index_in_dim(state.history, scale * pair, state.steps % memory, 0)
        return _Directions(state.steps + 1, solution, tree.norm(solution[n:]), history, singular)

    def one_pass(right: jax.Array, goal: jax.Array) -> _Pass:
        history = jnp.zeros((memory, 2 * n), rhs.dtype)
        start = _Directions(
            jnp.int32(0), jnp.pad(-right, (n, 0)), tree.norm(right), history, jnp.asarray(False)
        )
        end = loops.while_loop(lambda s: (s.size > goal) & ~s.singular & (s.steps < max_steps), step, start)
        return _Pass(end.solution[:n], end.singular, end.steps >= max_steps)

    return _checked(one_pass, apply, rhs, tol)


class _Flattest(NamedTuple):
    """The iterate whose residual r came nearest to the null space."""

    x: jax.Array
    residual: jax.Array
    slope: jax.Array  # ‖A r‖ / ‖r‖


class _Lanczos(NamedTuple):
    steps: jax.Array
    x: jax.Array
    basis: tuple[jax.Array, jax.Array]
    directions: tuple[jax.Array, jax.Array]
    coupling: jax.Array
    rotation: tuple[jax.Array, jax.Array]
    pending: tuple[jax.Array, jax.Array]  # the next column's entries above the diagonal
    residual: jax.Array
    flattest: _Flattest
    singular: jax.Array


def minres(apply: Map, rhs: jax.Array, tol: Any, max_steps: Any) -> Answer:
    """MINRES (Paige and Saunders, 1975) for a symmetric map, which may be indefinite or singular.

    Its usual test of ‖A r‖ / ‖r‖ cannot tell an eigenvalue of √eps from zero. So it goes on, and calls the
    map singular only when the residual that is left sends x beyond what rounding allows.
    """
    eps = jnp.finfo(rhs.dtype).eps

    def step(state: _Lanczos) -> _Lanczos:
        (v, v_before), (cosine, sine), (above, far_above) = state.basis, state.rotation, state.pending
        w = apply(v) - state.coupling * v_before
        diagonal = tree.inner(v, w)
        w = w - diagonal * v
        coupling = tree.norm(w)
        above, pivot = cosine * above + sine * diagonal, sine * above - cosine * diagonal
        pending = -cosine * coupling, sine * coupling
        here = _Flattest(state.x, state.residual, jnp.hypot(pivot, pending[0]))
        flattest = tree.select(here.slope < state.flattest.slope, here, state.flattest)
        length = jnp.hypot(pivot, coupling)
        cosine, sine = _divide(pivot, length), _divide(coupling, length)
        direction = _divide(v - above * state.directions[0] - far_above * state.directions[1], length)
        x = state.x + cosine * state.residual * direction
        escapes = 10 * eps * tree.norm(x - flattest.x) > flattest.residual
        return _Lanczos(
            steps=state.steps + 1,
            x=x,
            basis=(_divide(w, coupling), v),
            directions=(direction, state.directions[0]),
            coupling=coupling,
            rotation=(cosine, sine),
            pending=pending,
            residual=sine * state.residual,
            flattest=flattest,
            singular=(flattest.slope <= 10 * eps) | (escapes & (flattest.slope <= 10 * eps**0.5)),
        )

    def one_pass(right: jax.Array, goal: jax.Array) -> _Pass:
        size = tree.norm(right)
        zero, zeros = jnp.zeros_like(size), jnp.zeros_like(rhs)
        start = _Lanczos(
            steps=jnp.int32(0),
            x=zeros,
            basis=(_divide(right, size), zeros),
            directions=(zeros, zeros),
            coupling=zero,
            rotation=(zero - 1, zero),
            pending=(zero, zero),
            residual=size,
            flattest=_Flattest(zeros, size, zero + jnp.inf),
            singular=zero > 0,
        )
        end = loops.while_loop(
            lambda s: (s.residual > goal) & ~s.singular & (s.steps < max_steps), step, start
        )
        return _Pass(jnp.where(end.singular, end.flattest.x, end.x), end.singular, end.steps >= max_steps)

    return _checked(one_pass, apply, rhs, tol)
