"""Iterative refinement, which removes the error of an approximate inverse."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.base.fusion import fuse
from fastfb_jax.linalg.lanczos import Map
from fastfb_jax.linalg.reductions import tally

# Plain refinement gains several digits a step on a regular system.
REFINEMENT_STEPS = 6
# It has settled when each entry moves by less than eps to the first power of itself, or the second of x.
SETTLED_POWERS = (0.4, 1.3)
# A residual within this many roundings cannot be lowered.
RESIDUAL_ROUNDINGS = 30


class Answer(NamedTuple):
    x: jax.Array
    converged: jax.Array  # whether the true residual is small, apart from `unreachable`
    unreachable: jax.Array  # the part of the right-hand side that lies outside the range


class _Refinement(NamedTuple):
    steps: jax.Array
    x: jax.Array
    residual: jax.Array
    settled: jax.Array
    proceed: jax.Array


def at_rounding(residual: jax.Array, length: jax.Array, size: jax.Array) -> jax.Array:
    """Whether a residual is all rounding, given the sizes of the solution and the right-hand side."""
    return residual <= RESIDUAL_ROUNDINGS * jnp.finfo(residual.dtype).eps * (length + size)


def richardson(
    apply: Map, near_inverse: Map, rhs: jax.Array, most: int = REFINEMENT_STEPS, noise: float = 0
) -> Answer:
    """A few steps of plain refinement, which converge if each entry settles and only rounding is left.

    The last step may still move any entry by `noise` times the largest.
    """
    of_itself, of_all = (jnp.finfo(rhs.dtype).eps ** power for power in SETTLED_POWERS)

    def step(state: _Refinement) -> _Refinement:
        change = near_inverse(state.residual)
        x = state.x + change
        residual = rhs - apply(x)
        moving = jnp.maximum(jnp.abs(change) - of_itself * jnp.abs(x), 0)
        total, error, length, size, unsettled = tally(sums=[x], peaks=[residual, x, rhs, moving])
        share = jnp.where(state.steps + 1 < most, of_all, noise) if noise else of_all
        settled = at_rounding(error, length, size) & (unsettled <= share * length) & jnp.isfinite(total)
        steps, settled, proceed = fuse((state.steps + 1, settled, ~settled & (state.steps + 1 < most)))
        return _Refinement(steps=steps, x=x, residual=residual, settled=settled, proceed=proceed)

    zeros, yes = jnp.zeros_like(rhs), jnp.asarray(True)
    start = _Refinement(steps=jnp.int32(0), x=zeros, residual=rhs, settled=~yes, proceed=yes)
    end = loops.while_loop(lambda state: state.proceed, step, start)
    return Answer(x=end.x, converged=end.settled, unreachable=zeros)


def twice(solve: Callable[[jax.Array], Answer], apply: Map, rhs: jax.Array) -> Answer:
    """A solve, and a second for its residual, which makes the error small entry by entry (Skeel, 1980).

    A small error in norm is not enough where an entry that should vanish meets a huge factor later.
    A solve that met a null direction has strayed along it. Then the second finds by how much, as the part
    of x that cannot be reached: a monotone map has the null space of its transpose.
    """

    def correct(so_far: Answer) -> Answer:
        x, strayed = so_far.x, jnp.any(so_far.unreachable != 0)
        found = solve(jnp.where(strayed, x, rhs - apply(x)))
        projected, refined = so_far._replace(x=x - found.unreachable), found._replace(x=x + found.x)
        return loops.select(found.converged, loops.select(strayed, projected, refined), so_far)

    return loops.repeat(correct, Answer(jnp.zeros_like(rhs), jnp.asarray(False), jnp.zeros_like(rhs)), 2)
