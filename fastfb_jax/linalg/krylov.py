"""Iterative solvers whose answers are checked, and which tell a singular system from a failure.

All are for maps of norm about 1. Of a singular system they solve the part that lies in the range.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.lanczos import Lanczos, Map
from fastfb_jax.linalg.products import dot
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.refinement import Answer

# The directions that generalised conjugate residuals keep.
KRYLOV_MEMORY = 30
PRECONDITIONED_MEMORY = 12
# A recurrence drifts from the true residual, so a Krylov solver is restarted on that so many times.
KRYLOV_PASSES = 4
# The noise of a product with a map of norm 1, in roundings.
KRYLOV_ROUNDINGS = 10
# Rounding alone costs the share eps·‖x‖/‖rhs‖ of x, so beyond this share an answer does not count.
MAX_ROUNDING_SHARE = 3e-3


class _Pass(NamedTuple):
    x: jax.Array
    singular: jax.Array  # a null direction was met, and `x` is a least-squares solution
    spent: jax.Array  # the steps ran out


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
        solved = (error <= KRYLOV_ROUNDINGS * (tol * size + eps * length)) & (
            eps * length <= MAX_ROUNDING_SHARE * size
        )
        singular = found.singular & ~solved
        return (
            jnp.where(solved | (found.spent & ~singular) | jnp.isnan(error), KRYLOV_PASSES, passes + 1),
            jnp.where(singular, residual - left, left),
            Answer(jnp.where(singular, x, x + found.x), solved, unreachable + jnp.where(singular, left, 0)),
        )

    start = jnp.int32(0), rhs, Answer(jnp.zeros_like(rhs), jnp.asarray(False), jnp.zeros_like(rhs))
    return loops.while_loop(lambda carry: carry[0] < KRYLOV_PASSES, again, start)[2]


class Directions(NamedTuple):
    steps: jax.Array
    solution: jax.Array  # x, and minus the residual
    size: jax.Array  # of the residual
    history: jax.Array  # directions, and their orthonormal images
    singular: jax.Array


def gcr_steps(
    apply: Map, near_inverse: Map, rhs: jax.Array, goal: Any, max_steps: Any, memory: int
) -> Directions:
    """Generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983), with no check of the answer."""
    noise, n = KRYLOV_ROUNDINGS * jnp.finfo(rhs.dtype).eps, len(rhs)

    def step(state: Directions) -> Directions:
        direction = near_inverse(-state.solution[n:])
        image = apply(direction)
        # A direction and its image travel as one vector, so that one product orthogonalises both.
        pair = jnp.concatenate([direction, image])
        pair -= dot(dot(state.history, jnp.pad(image, (n, 0))), state.history)
        spent, gained, reach = tally(sums=[pair[:n] ** 2, pair[n:] ** 2, pair[n:] * state.solution[n:]])
        singular = gained <= noise**2 * spent
        scale = jnp.where(singular, 0, jax.lax.rsqrt(gained))
        solution = state.solution - reach * scale**2 * pair
        history = jax.lax.dynamic_update_index_in_dim(state.history, scale * pair, state.steps % memory, 0)
        return Directions(state.steps + 1, solution, tree.norm(solution[n:]), history, singular)

    history = jnp.zeros((memory, 2 * n), rhs.dtype)
    start = Directions(jnp.int32(0), jnp.pad(-rhs, (n, 0)), tree.norm(rhs), history, jnp.asarray(False))
    return loops.while_loop(lambda s: (s.size > goal) & ~s.singular & (s.steps < max_steps), step, start)


def gcr(apply: Map, near_inverse: Map | None, rhs: jax.Array, tol: Any, max_steps: Any) -> Answer:
    memory = KRYLOV_MEMORY if near_inverse is None else PRECONDITIONED_MEMORY

    def one_pass(right: jax.Array, goal: jax.Array) -> _Pass:
        end = gcr_steps(apply, near_inverse or (lambda v: v), right, goal, max_steps, memory)
        return _Pass(end.solution[: len(rhs)], end.singular, end.steps >= max_steps)

    return _checked(one_pass, apply, rhs, tol)


class _Flattest(NamedTuple):
    """The iterate whose residual r came nearest to the null space."""

    x: jax.Array
    residual: jax.Array
    gain: jax.Array  # ‖A r‖ / ‖r‖


class _Minres(NamedTuple):
    steps: jax.Array
    x: jax.Array
    lanczos: Lanczos
    directions: tuple[jax.Array, jax.Array]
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
    noise = KRYLOV_ROUNDINGS * eps

    def step(state: _Minres) -> _Minres:
        (cosine, sine), (above, far_above), v = state.rotation, state.pending, state.lanczos.vector
        lanczos, diagonal = state.lanczos.step(apply)
        coupling = lanczos.beta
        above, pivot = cosine * above + sine * diagonal, sine * above - cosine * diagonal
        pending = -cosine * coupling, sine * coupling
        here = _Flattest(state.x, state.residual, jnp.hypot(pivot, pending[0]))
        flattest = loops.select(here.gain < state.flattest.gain, here, state.flattest)
        length = jnp.hypot(pivot, coupling)
        cosine, sine = pivot / nonzero(length), coupling / nonzero(length)
        direction = (v - above * state.directions[0] - far_above * state.directions[1]) / nonzero(length)
        x = state.x + cosine * state.residual * direction
        escapes = noise * tree.norm(x - flattest.x) > flattest.residual
        return _Minres(
            steps=state.steps + 1,
            x=x,
            lanczos=lanczos,
            directions=(direction, state.directions[0]),
            rotation=(cosine, sine),
            pending=pending,
            residual=sine * state.residual,
            flattest=flattest,
            singular=(flattest.gain <= noise) | (escapes & (flattest.gain <= noise / eps**0.5)),
        )

    def one_pass(right: jax.Array, goal: jax.Array) -> _Pass:
        size = tree.norm(right)
        zero, zeros = jnp.zeros_like(size), jnp.zeros_like(rhs)
        start = _Minres(
            steps=jnp.int32(0),
            x=zeros,
            lanczos=Lanczos.start(right),
            directions=(zeros, zeros),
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
