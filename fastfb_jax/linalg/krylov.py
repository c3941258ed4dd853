"""Krylov solvers that give a least-squares answer where a system is singular."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.operators import dot
from fastfb_jax.linalg.reductions import tally

Map = Callable[[jax.Array], jax.Array]


class Answer(NamedTuple):
    x: jax.Array
    converged: jax.Array


def _divide(a: jax.Array, b: jax.Array) -> jax.Array:
    return a / jnp.where(b > 0, b, 1)


class _Directions(NamedTuple):
    steps: jax.Array
    solution: jax.Array  # x, and minus the residual
    size: jax.Array  # of the residual
    history: jax.Array  # directions, and their orthonormal images
    singular: jax.Array


def gcr(apply: Map, near_inverse: Map | None, rhs: jax.Array, tol: Any, max_steps: int) -> Answer:
    """Generalised conjugate residuals, for a map of norm about 1.

    If `rhs` leaves the range, the first pass ends on a null direction, along which x is then huge.
    A second pass solves for the part of `rhs` that the first one reached. What a regularised inverse
    does not resolve within `max_steps` is singular to working precision, and is treated alike.
    """
    noise, size, n = 10 * jnp.finfo(rhs.dtype).eps, tree.norm(rhs), len(rhs)

    memory = 30 if near_inverse is None else 12

    def unfinished(state: _Directions) -> jax.Array:
        return (state.size > tol * size) & ~state.singular & (state.steps < max_steps)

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

    def one_pass(carry: tuple[Any, jax.Array, Answer]) -> tuple[Any, jax.Array, Answer]:
        passes, right, _ = carry
        history = jnp.zeros((memory, 2 * n), rhs.dtype)
        start = _Directions(jnp.int32(0), jnp.pad(-right, (n, 0)), size, history, jnp.asarray(False))
        end = loops.while_loop(unfinished, step, start)
        singular = end.singular if near_inverse is None else jnp.isfinite(end.size)
        answer = Answer(end.solution[:n], singular | (end.size <= _acceptable(tol) * size))
        again = singular & (end.size**2 > tol * size**2)
        return jnp.where(again, passes + 1, 2), right + end.solution[n:], answer

    start = jnp.int32(0), rhs, Answer(rhs, jnp.asarray(False))
    return loops.while_loop(lambda carry: carry[0] < 2, one_pass, start)[2]


def _acceptable(tol: Any) -> Any:
    """A run that used up its steps still counts if it came this close."""
    return 100 * tol


class _Lanczos(NamedTuple):
    steps: jax.Array
    x: jax.Array
    basis: tuple[jax.Array, jax.Array]
    directions: tuple[jax.Array, jax.Array]
    coupling: jax.Array
    rotation: tuple[jax.Array, jax.Array]
    pending: tuple[jax.Array, jax.Array]  # the next column's entries above the diagonal
    residual: jax.Array
    norm: jax.Array
    least_squares: jax.Array


def minres(apply: Map, rhs: jax.Array, tol: Any, max_steps: int) -> Answer:
    """MINRES (Paige and Saunders, 1975) for a symmetric map, which may be indefinite or singular."""
    size = tree.norm(rhs)
    flat = jnp.finfo(rhs.dtype).eps ** 0.5

    def unfinished(state: _Lanczos) -> jax.Array:
        return (state.residual > tol * size) & ~state.least_squares & (state.steps < max_steps)

    def step(state: _Lanczos) -> _Lanczos:
        (v, v_before), (cosine, sine), (above, far_above) = state.basis, state.rotation, state.pending
        w = apply(v) - state.coupling * v_before
        diagonal = tree.inner(v, w)
        w = w - diagonal * v
        coupling = tree.norm(w)
        norm = jnp.maximum(state.norm, jnp.hypot(diagonal, coupling))
        above, pivot = cosine * above + sine * diagonal, sine * above - cosine * diagonal
        pending = -cosine * coupling, sine * coupling
        # This is ‖A r‖ / ‖r‖: where it vanishes, the residual lies outside the range.
        least_squares = jnp.hypot(pivot, pending[0]) <= flat * norm
        length = jnp.hypot(pivot, coupling)
        cosine, sine = _divide(pivot, length), _divide(coupling, length)
        direction = _divide(v - above * state.directions[0] - far_above * state.directions[1], length)
        return _Lanczos(
            state.steps + 1,
            jnp.where(least_squares, state.x, state.x + cosine * state.residual * direction),
            (_divide(w, coupling), v),
            (direction, state.directions[0]),
            coupling,
            (cosine, sine),
            pending,
            sine * state.residual,
            norm,
            least_squares,
        )

    zero, zeros = jnp.zeros_like(size), jnp.zeros_like(rhs)
    basis = _divide(rhs, size), zeros
    start = _Lanczos(
        jnp.int32(0), zeros, basis, (zeros, zeros), zero, (zero - 1, zero), (zero, zero), size, zero, zero > 0
    )
    end = loops.while_loop(unfinished, step, start)
    return Answer(end.x, end.least_squares | (end.residual <= _acceptable(tol) * size))
