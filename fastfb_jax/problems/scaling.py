"""Equilibration. The data are never rewritten: the scales become the metric that a splitting works in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Structure

_PASSES = 10
# Spreads of the columns' squared lengths, in bits. The passes end early below the first. Many passes make
# the scales of a sparse matrix drift apart, so only a spread beyond the second earns more, one for each bit.
_BALANCED = 2
_WILD = 30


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
        # From wild units the passes can settle with whole blocks far apart, so the curvature sets the start.
        wild = (_spread(diagonal) > _WILD) & (tree.largest(1 - jnp.sign(diagonal)) == 0)
        start: tuple[jax.Array, ...] = (0 * columns[0], columns[0], jnp.where(wild, _reciprocal(diagonal), 1))
        columns = loops.while_loop(lambda carry: carry[0] < carry[1], balance, start)[2]
        columns = structure.f_outline.pool(columns)
        columns = columns * jnp.exp(-_mean(jnp.log(columns)))
    rows = structure.g_outline.pool(_reciprocal(squares.apply(columns)))
    return Scaling(columns, rows, _mean(columns * diagonal))


def _spread(v: jax.Array) -> jax.Array:
    """The bits between the largest and the smallest positive entry."""
    largest, inverse_smallest = tally(peaks=[v, jnp.sign(v) * _reciprocal(v)])
    return jnp.log2(largest) + jnp.log2(inverse_smallest)


def _mean(v: jax.Array) -> jax.Array:
    return tree.total(v) / len(v)
