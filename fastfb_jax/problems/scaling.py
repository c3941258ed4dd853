"""Equilibration. The data are never rewritten: the scales become the metric that a splitting works in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.operators import Operator
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Structure

_PASSES = 10
# Spreads of the columns' squared lengths, in bits. The passes end early below the first. Many passes make
# the scales of a sparse matrix drift apart, so only a spread beyond the second earns more, one for each bit.
_BALANCED = 2
_WILD = 30
_SWEEPS = 20
_DOMINANT = 100


class Scaling(NamedTuple):
    """Squared scales, under which the rows of diag(√rows)·K·diag(√columns) have unit length.

    So `columns` is a natural primal step and `rows` a natural dual step, entry by entry.
    """

    columns: jax.Array
    rows: jax.Array
    curvature: jax.Array  # the mean diagonal entry of P + BᵀB in these scales

    def steps(self, ratio: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Primal and dual steps, entry by entry, when the duals are `ratio` times as large as x."""
        return self.columns / ratio, self.rows * ratio

    def lengths(self, x: jax.Array, dual: jax.Array, mu: Any = 0.0) -> tuple[jax.Array, jax.Array]:
        """The scaled lengths of x, and of the multipliers λ and μ together."""
        primal, on_x = tally(sums=[x**2 / self.columns, mu**2 * self.columns])
        return jnp.sqrt(primal), jnp.sqrt(on_x + tree.total(dual**2 / self.rows))


def hessian_diagonal(structure: Structure) -> jax.Array:
    diagonal = structure.B.squared().adjoint(jnp.ones(structure.B.shape[0], structure.dtype))
    return diagonal if structure.P is None else diagonal + structure.P.diagonal()


def unit_scaling(structure: Structure) -> Scaling:
    rows, columns = (jnp.ones(size, structure.dtype) for size in structure.K.shape)
    return Scaling(columns, rows, _mean(jnp.abs(hessian_diagonal(structure))))


def _reciprocal(v: jax.Array) -> jax.Array:
    return 1 / jnp.where(v > 0, v, 1)


def equilibrate(structure: Structure) -> Scaling:
    """Ruiz passes in the 2-norm, which need only products with the squared entries.

    The result does not change when the objective or a row is multiplied by a constant.
    """
    squares, diagonal = structure.K.squared(), jnp.abs(hessian_diagonal(structure))

    def balance(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        done, wanted, columns = carry
        length = columns * squares.adjoint(_reciprocal(squares.apply(columns)))
        length += columns * diagonal * _reciprocal(_mean(columns * diagonal))
        spread = _spread(length)
        wanted = jnp.maximum(wanted, _PASSES + jnp.clip(spread - _WILD, 0, 2 * _WILD))
        return done + 1, jnp.where(spread < _BALANCED, 0, wanted), columns * jnp.sqrt(_reciprocal(length))

    columns = jnp.ones_like(diagonal)
    # Without h's curvature, the columns of K alone would be a poor guide to the variables' scales.
    if structure.quadratic:
        start: tuple[jax.Array, ...] = (0 * columns[0], columns[0], _start(structure, diagonal))
        columns = loops.while_loop(lambda carry: carry[0] < carry[1], balance, start)[2]
        columns = structure.f_outline.pool(columns)
        columns = columns * jnp.exp(-_mean(jnp.log(columns)))
    rows = structure.g_outline.pool(_reciprocal(squares.apply(columns)))
    return Scaling(columns, rows, _mean(columns * diagonal))


def _start(structure: Structure, diagonal: jax.Array) -> jax.Array:
    """The user's units, unless they are wild: from those, Ruiz passes can settle with whole blocks far apart.

    The curvature undoes any change of units, once the columns with a tiny ridge are shrunk. K's geometric
    means place the columns that have none, but tiny entries can mislead those. So there are three starts, and
    the one wins under which a row's entries drown each other least: its 1-norm is largest beside its 2-norm.
    """
    squares, ones = structure.K.squared(), jnp.ones_like(diagonal)

    def evenness(columns: jax.Array) -> jax.Array:
        sums = structure.K.entrywise(jnp.abs).apply(jnp.sqrt(columns))
        return tree.total(jnp.log(jnp.where(sums > 0, sums / jnp.sqrt(squares.apply(columns)), 1)))

    def best(_: jax.Array) -> jax.Array:
        by_curvature = jnp.log(_without_dominant_columns(structure.K, _reciprocal(diagonal)))
        logs = jnp.stack(
            [by_curvature, _by_geometric_means(structure.K, by_curvature, diagonal == 0), 0 * ones]
        )
        starts = jnp.exp(logs - jnp.mean(logs, axis=1, keepdims=True))
        return starts[jnp.argmax(jnp.nan_to_num(jax.vmap(evenness)(starts), nan=-jnp.inf))]

    lengths = squares.adjoint(_reciprocal(squares.apply(ones)))
    return loops.when(jnp.maximum(_spread(diagonal), _spread(lengths)) > _WILD, best, ones)


def _without_dominant_columns(K: Operator, columns: jax.Array) -> jax.Array:
    """Shrink each column that drowns the rest of all its rows, as that of a slack with a tiny ridge does."""
    squares, pattern = K.squared(), K.entrywise(lambda entry: jnp.abs(jnp.sign(entry)))
    shared = (pattern.apply(jnp.ones_like(columns)) > 1.5).astype(columns.dtype)
    counts = pattern.adjoint(shared)

    def shrink(columns: jax.Array) -> jax.Array:
        shares = columns * squares.adjoint(shared * _reciprocal(squares.apply(columns)))
        return jnp.where(shares > (1 - 1 / _DOMINANT) * counts, columns / _DOMINANT, columns)

    return loops.repeat(shrink, columns, _SWEEPS)


def _by_geometric_means(K: Operator, start: jax.Array, movable: jax.Array) -> jax.Array:
    """Logarithms of the squared column scales that bring K's entries nearest to 1 (Curtis and Reid, 1972)."""
    pattern = K.entrywise(lambda entry: jnp.abs(jnp.sign(entry)))
    logs = K.entrywise(lambda entry: 2 * jnp.log(jnp.where(entry == 0, 1, jnp.abs(entry))))
    row_ones, ones = (jnp.ones(size, start.dtype) for size in K.shape)
    row_logs, row_counts = logs.apply(ones), pattern.apply(ones)
    column_logs, column_counts = logs.adjoint(row_ones), pattern.adjoint(row_ones)

    def sweep(columns: jax.Array) -> jax.Array:
        rows = -(row_logs + pattern.apply(columns)) * _reciprocal(row_counts)
        return jnp.where(
            movable & (column_counts > 0), -(column_logs + pattern.adjoint(rows)) / column_counts, columns
        )

    return loops.repeat(sweep, start, _SWEEPS)


def _spread(v: jax.Array) -> jax.Array:
    """The bits between the largest and the smallest positive entry."""
    largest, inverse_smallest = tally(peaks=[v, jnp.sign(v) * _reciprocal(v)])
    return jnp.log2(largest) + jnp.log2(inverse_smallest)


def _mean(v: jax.Array) -> jax.Array:
    return tree.total(v) / len(v)
