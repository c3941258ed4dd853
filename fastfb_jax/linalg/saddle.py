"""The one linear system behind ADMM's resolvent, Newton polishing and the implicit derivative:

    (P + BᵀB + Wₓ) x + Kᵀ y = r
               K x − W_y⁻¹ y = s

It is reduced to a positive definite matrix on whichever side is smaller.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base import loops
from fastfb_jax.base.struct import Struct, instances, static
from fastfb_jax.linalg import operators
from fastfb_jax.linalg.operators import Operator, dot, may_be_sharded, sharded_gram

Solver = Callable[[jax.Array], jax.Array]

# Beyond either size nothing is made dense.
MAX_ORDER = 4000
MAX_NEW_ENTRIES = 2**24
_MAX_SPARSE_ORDER = 2000
_MAX_FUNCTION_ENTRIES = 2**21
# OpenBLAS wakes its threads for a larger right-hand side. That costs far more than a small solve.
_SERIAL_ENTRIES = 1023


class Weights(NamedTuple):
    """Wₓ and W_y: each a vector for a diagonal, or a symmetric positive semidefinite matrix."""

    x: jax.Array
    y: jax.Array


Factoriser = Callable[[Weights], jax.Array]


def weigh(weight: jax.Array, v: jax.Array) -> jax.Array:
    return weight * v if weight.ndim == 1 else dot(weight, v)


def as_square(weight: jax.Array) -> jax.Array:
    return weight if weight.ndim == 2 else jnp.where(jnp.eye(len(weight), dtype=bool), weight[:, None], 0)


def _transposed_dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """aᵀb. On a CPU, XLA would fold the transpose into a product that is several times slower."""
    return dot(lax.optimization_barrier(a.T), b)


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor. The diagonal is raised by its rounding error, so a singular matrix has one too."""
    lift = 1 + 4 * len(matrix) ** 0.5 * jnp.finfo(matrix.dtype).eps
    lifted = jnp.where(jnp.eye(len(matrix), dtype=bool), lift * matrix, matrix)
    # The transpose of a symmetric matrix is already in LAPACK's column-major order.
    return lax.linalg.cholesky(lifted.T, symmetrize_input=False)


def cholesky_solve(lower: jax.Array, v: jax.Array) -> jax.Array:
    return _substitute(lower, _substitute(lower, v), transpose_a=True)


_substitute = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """R with R·Rᵀ = matrix⁻¹."""
    lower, order = cholesky(matrix), len(matrix)
    if not _SERIAL_ENTRIES < order**2 <= 4 * _SERIAL_ENTRIES:
        return _substitute(lower, jnp.eye(order, dtype=lower.dtype)).T
    count = -(-order // (_SERIAL_ENTRIES // order))
    width = -(-order // count)
    strips = jnp.eye(count * width, order, dtype=lower.dtype).reshape(count, width, order)
    return lax.map(lambda strip: _substitute(lower, strip.T).T, strips).reshape(-1, order)[:order]


class Saddle(Struct):
    """The matrices of the system. `wide` eliminates x, which needs P = 0 and diagonal weights."""

    P: Operator | None
    B: Operator
    K: Operator
    wide: bool = static()

    @classmethod
    def of(cls, P: Operator | None, B: Operator, K: Operator, diagonal_weights: bool = True) -> "Saddle":
        return cls(P, B, K, diagonal_weights and P is None and 0 < K.shape[0] + B.shape[0] < K.shape[1])

    @property
    def order(self) -> int:
        """The side of the matrix that is factorised."""
        return self.K.shape[0] + self.B.shape[0] if self.wide else self.K.shape[1]

    @property
    def new_entries(self) -> int:
        """How many entries of sparse and matrix-free maps the reduction makes dense."""
        maps = (self.B, self.K) if self.P is None else (self.B, self.K, self.P)
        return sum(m.shape[0] * m.shape[1] - m.stored for m in maps)

    @property
    def fits(self) -> bool:
        """Whether the system is small enough to factorise."""
        return self.order <= MAX_ORDER and self.new_entries <= MAX_NEW_ENTRIES

    @property
    def worth_factorising(self) -> bool:
        """Products with a sparse or matrix-free map are cheap, so a dense factor pays only up to a point."""
        maps = [m for m in (self.P, self.B, self.K) if m is not None]
        dwarfs_the_data = self.order > _MAX_SPARSE_ORDER and self.order**2 > 4 * sum(m.cost for m in maps)
        from_functions = sum(m.shape[0] * m.shape[1] for m in instances(operators.MatrixFree, maps))
        return self.fits and not dwarfs_the_data and from_functions <= _MAX_FUNCTION_ENTRIES

    @property
    def factor_cost(self) -> float:
        """Multiplications that form and factorise the reduced matrix."""
        rows, columns = self.K.shape
        return self.order**2 * ((columns if self.wide else rows) + self.order / 2)

    def fixed_part(self) -> jax.Array | None:
        """The term of the reduced matrix that no weight enters; `None` if there is none."""
        if not self.B.shape[0]:
            return None if self.P is None else self.P.dense()
        B = self.B.dense()
        if self.wide:
            return as_square(jnp.pad(jnp.ones(len(B), B.dtype), (self.K.shape[0], 0)))
        gram = (
            sharded_gram(self.B, jnp.ones(len(B), B.dtype), 0)
            if may_be_sharded(self.B)
            else _transposed_dot(B, B)
        )
        return gram if self.P is None else gram + self.P.dense()

    def weighted_part(self, weights: Weights) -> jax.Array:
        """The rest of the reduced matrix. Scaling both weights by ρ scales it by ρ, or 1/ρ if wide."""
        if self.wide:
            joined = operators.join([self.K, self.B])
            if may_be_sharded(joined):
                gram = sharded_gram(joined, 1 / weights.x, 1)
            else:
                rows = joined.dense()
                gram = dot(rows / weights.x[None, :], rows.T)
            return gram + self._row_weights(weights)
        if weights.y.ndim == 1 and may_be_sharded(self.K):
            return sharded_gram(self.K, weights.y, 0) + as_square(weights.x)
        K = self.K.dense()
        weighted = weights.y[:, None] * K if weights.y.ndim == 1 else dot(weights.y, K)
        return _transposed_dot(weighted, K) + as_square(weights.x)

    def factorise(self, weights: Weights, fixed_part: jax.Array | None) -> jax.Array:
        weighted = self.weighted_part(weights)
        return cholesky(weighted if fixed_part is None else weighted + fixed_part)

    def factoriser(self, unit: jax.Array) -> Factoriser:
        """`factorise`, for many weights whose largest Wₓ entries are all one multiple of 1/`unit`.

        In a wide system those are the variables that a bound or a kink holds. Their share of the reduced
        matrix is computed once, and the few others are gathered.
        """
        fixed_part, capacity = self.fixed_part(), 3 * self.order // 2
        if (
            not self.wide
            or self.K.shape[1] < 2 * capacity
            or may_be_sharded(operators.join([self.K, self.B]))
        ):
            return lambda weights: self.factorise(weights, fixed_part)
        columns = operators.join([self.K, self.B]).dense().T
        held_part = _transposed_dot(unit[:, None] * columns, columns)

        def factorise(weights: Weights) -> jax.Array:
            held = jnp.min(1 / (weights.x * unit))
            excess = 1 / weights.x - held * unit
            moving = excess > 100 * jnp.finfo(unit.dtype).eps * held * unit
            (chosen,) = jnp.nonzero(moving, size=capacity, fill_value=len(unit))
            few, shares = (array.at[chosen].get(mode="fill", fill_value=0) for array in (columns, excess))
            gram = held * held_part + _transposed_dot(shares[:, None] * few, few) + self._row_weights(weights)
            weighted = loops.when(jnp.sum(moving) > capacity, lambda _: self.weighted_part(weights), gram)
            return cholesky(weighted if fixed_part is None else weighted + fixed_part)

        return factorise

    def _row_weights(self, weights: Weights) -> jax.Array:
        return as_square(jnp.pad(1 / weights.y, (0, self.B.shape[0])))

    def solve(
        self, reduced: Solver, weights: Weights, r: jax.Array, s: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return (x, y), given a solver of the reduced system."""
        if self.wide:
            rows = operators.join([self.K, self.B])
            y = reduced(rows.apply(r / weights.x) - jnp.pad(s, (0, self.B.shape[0])))
            return (r - rows.adjoint(y)) / weights.x, y[: len(s)]
        x = reduced(r + self.K.adjoint(weigh(weights.y, s)))
        return x, weigh(weights.y, self.K.apply(x) - s)


class Pencil(Struct):
    """Inverses of F + t·W for any t > 0, by a Cholesky factorisation for each t."""

    fixed: jax.Array
    weighted: jax.Array

    def factor(self, t: jax.Array) -> jax.Array | None:
        """What `solve` needs at this t. An explicit inverse makes each step one product."""
        root = inverse_root(self.fixed + t * self.weighted)
        return _transposed_dot(root.T, root.T)

    def solve(self, factor: jax.Array, t: jax.Array, v: jax.Array) -> jax.Array:
        return dot(v, factor)


class ScaledInverse(Struct):
    """The pencil with F = 0, whose one inverse serves every t."""

    inverse: jax.Array

    def factor(self, t: jax.Array) -> None:
        return None

    def solve(self, factor: None, t: jax.Array, v: jax.Array) -> jax.Array:
        return dot(v, self.inverse) / t


class DiagonalisedPencil(Struct):
    """The pencil in a basis that makes F and W both diagonal, so that a batch can share it across all t."""

    basis: operators.Dense
    fixed: jax.Array
    weighted: jax.Array

    def factor(self, t: jax.Array) -> None:
        return None

    def solve(self, factor: None, t: jax.Array, v: jax.Array) -> jax.Array:
        return self.basis.apply(self.basis.adjoint(v) / (self.fixed + t * self.weighted))


AnyPencil = Pencil | ScaledInverse | DiagonalisedPencil


def make_pencil(fixed: jax.Array | None, weighted: jax.Array, typical: jax.Array, reused: bool) -> AnyPencil:
    """Choose the cheapest way to invert F + t·W. Accuracy is best for t near `typical`."""
    if fixed is not None and not reused:
        return Pencil(fixed, weighted)
    if fixed is None:
        root = inverse_root(weighted)
        return ScaledInverse(_transposed_dot(root.T, root.T))
    root = inverse_root(fixed + typical * weighted)
    share, rotation = jnp.linalg.eigh(dot(dot(root.T, typical * weighted), root))
    share = jnp.clip(share, jnp.finfo(share.dtype).eps, 1)
    return DiagonalisedPencil(operators.Dense(dot(root, rotation)), 1 - share, share / typical)
