"""Dense least squares, with a rank that bad scaling cannot lower."""

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.products import library_dot
from fastfb_jax.linalg.refinement import Answer


def rank_threshold(largest: jax.Array) -> jax.Array:
    """For a matrix that is scaled to a norm of about 1, unless it vanishes."""
    return settings.RANK_ROUNDINGS * jnp.finfo(largest.dtype).eps * jnp.maximum(largest, 1)


def by_svd(matrix: jax.Array, rhs: jax.Array, exact_entries: bool) -> Answer:
    """The least-squares solution of least norm.

    With `exact_entries`, a tiny entry is known not to be a rounding error. Then a matrix that looks singular
    is balanced, and if that raises its rank, the balanced system gives the answer.
    """
    # LAPACK may not return from a matrix that holds NaN.
    finite = jnp.isfinite(tree.total(matrix))
    matrix, ones = jnp.where(finite, matrix, 0), jnp.ones_like(rhs)

    def attempt(carry: tuple[jax.Array, jax.Array, Answer]) -> tuple[jax.Array, jax.Array, Answer]:
        count, best_rank, best = carry
        rows, columns = ones, ones
        if exact_entries:
            rows, columns = loops.when(count > 0, lambda _: balancing_scales(matrix), (rows, columns))
        rank, x, unreachable = _solve(rows[:, None] * matrix * columns[None], rows * rhs)
        answer = Answer(columns * x, finite & jnp.isfinite(tree.total(columns * x)), unreachable / rows)
        again = (rank < len(rhs)) & exact_entries
        return jnp.where(again, count + 1, 2), rank, loops.select(rank > best_rank, answer, best)

    start = jnp.int32(0), jnp.int32(-1), Answer(rhs, finite, rhs)
    return loops.while_loop(lambda carry: carry[0] < 2, attempt, start)[2]


def _solve(matrix: jax.Array, rhs: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The rank, the solution, and the part of `rhs` outside the range."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept = values > rank_threshold(values[0])
    inverse = jnp.where(kept, 1 / values, 0)

    def refine(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, unreachable = carry
        coordinates = library_dot(rhs - unreachable - library_dot(x, matrix.T), left)
        outside = library_dot(jnp.where(kept, 0, coordinates), left.T)
        return x + library_dot(inverse * coordinates, right), unreachable + outside

    # The second pass makes the error small entry by entry.
    x, unreachable = loops.repeat(refine, (jnp.zeros_like(rhs), jnp.zeros_like(rhs)), 2)
    return jnp.sum(kept, dtype=jnp.int32), x, unreachable


def balancing_scales(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Row and column scales that make the squared entries doubly stochastic (Sinkhorn and Knopp, 1967).

    They do not exist for every matrix, so they are bounded.
    """
    squares, reach = matrix**2, float(jnp.finfo(matrix.dtype).eps) ** -2

    def inverted(sums: jax.Array) -> jax.Array:
        return jnp.where(sums > 0, jnp.clip(1 / sums, 1 / reach, reach), 1)

    def one_pass(scales: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rows = inverted(library_dot(scales[1], squares.T))
        return rows, inverted(library_dot(rows, squares))

    ones = jnp.ones(len(matrix), matrix.dtype)
    rows, columns = loops.repeat(
        one_pass,
        (ones, ones),
        min(settings.SINKHORN_PASSES_PER_ROW * len(matrix), settings.MAX_SINKHORN_PASSES),
    )
    return jnp.sqrt(rows), jnp.sqrt(columns)
