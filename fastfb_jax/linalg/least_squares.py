"""Dense least squares, with a rank that bad scaling cannot lower."""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.base.fusion import fuse
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.products import library_dot
from fastfb_jax.linalg.refinement import Answer

# Singular values up to this many roundings of the largest count as zero. That leaves the rest two digits.
RANK_ROUNDINGS = 100
# In balancing, a block of k columns that is short of one row gains a factor of about 1 + 1/k in each pass.
SINKHORN_PASSES_PER_ROW = 40
MAX_SINKHORN_PASSES = 4000


def rank_threshold(largest: jax.Array) -> jax.Array:
    """For a matrix that is scaled to a norm of about 1, unless it vanishes."""
    return RANK_ROUNDINGS * jnp.finfo(largest.dtype).eps * jnp.maximum(largest, 1)


def by_svd(matrix: jax.Array, rhs: jax.Array, exact_entries: bool) -> Answer:
    """The least-squares solution of least norm.

    With `exact_entries`, a tiny entry is known not to be a rounding error. Then a matrix that looks singular
    is balanced, and if that raises its rank, the balanced system gives the answer.
    """
    # LAPACK may not return from a matrix that holds NaN.
    finite, ones = jnp.isfinite(tree.total(matrix)), jnp.ones_like(rhs)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, best_rank, best = carry
        rows, columns = ones, ones
        if exact_entries:
            rows, columns = loops.when(best_rank >= 0, lambda _: balancing_scales(matrix), (rows, columns))
        rank, x, unreachable = _solve(
            jnp.where(finite, rows[:, None] * matrix * columns[None], 0), rows * rhs
        )
        again, rank, gained = fuse(
            ((rank < len(rhs)) & (best_rank < 0) & exact_entries, rank, rank > best_rank)
        )
        return again, rank, fuse(loops.select(gained, (columns * x, unreachable / rows), best))

    start = jnp.asarray(True), -jnp.ones((), rhs.dtype), (rhs, rhs)
    x, unreachable = loops.while_loop(lambda carry: carry[0], attempt, start)[2]
    return Answer(x=x, converged=finite & jnp.isfinite(tree.total(x)), unreachable=unreachable)


def _solve(matrix: jax.Array, rhs: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The rank, the solution, and the part of `rhs` outside the range."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    inverse = jnp.where(values > rank_threshold(values[0]), 1 / values, 0)

    def refine(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, unreachable = carry
        coordinates = library_dot(rhs - unreachable - library_dot(x, matrix.T), left)
        outside = library_dot(jnp.where(inverse > 0, 0, coordinates), left.T)
        return x + library_dot(inverse * coordinates, right), unreachable + outside

    # The second pass makes the error small entry by entry.
    x, unreachable = loops.repeat(refine, (jnp.zeros_like(rhs), jnp.zeros_like(rhs)), 2)
    return tree.total(jnp.sign(inverse)), x, unreachable


def balancing_scales(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Row and column scales that make the squared entries doubly stochastic (Sinkhorn and Knopp, 1967).

    They do not exist for every matrix, so they are bounded.
    """
    squares, reach = matrix**2, float(jnp.finfo(matrix.dtype).eps) ** -2

    def inverted(sums: jax.Array) -> jax.Array:
        return jnp.clip(1 / nonzero(sums), 1 / reach, reach)

    def one_pass(scales: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rows = inverted(library_dot(scales[1], squares.T))
        return rows, inverted(library_dot(rows, squares))

    ones = jnp.ones(len(matrix), matrix.dtype)
    passes = min(SINKHORN_PASSES_PER_ROW * len(matrix), MAX_SINKHORN_PASSES)
    rows, columns = loops.repeat(one_pass, (ones, ones), passes)
    return jnp.sqrt(rows), jnp.sqrt(columns)
