"""KKT solvers that factorise the reduced matrix F + W as a dense one."""

import functools
from typing import Self

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.base.struct import PyTree, Scalar, instances
from fastfb_jax.linalg import operators
from fastfb_jax.linalg.cholesky import as_square, cholesky, cholesky_solve, inverse, inverse_root
from fastfb_jax.linalg.kkt.reduction import Dual, reduce
from fastfb_jax.linalg.kkt.solver import Analysis, KKTSolver
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights
from fastfb_jax.linalg.products import dot, transposed


class DenseSolver(KKTSolver):
    @classmethod
    def analyse(cls, system: KKTSystem) -> Analysis:
        reduction = reduce(system)
        order, refusal = reduction.order, None
        new_entries = sum(m.shape[0] * m.shape[1] - m.stored for m in system.maps)
        if order > settings.MAX_ORDER or new_entries > settings.MAX_NEW_ENTRIES:
            refusal = (
                f"about {(4 * order**2 + 2 * new_entries) * 8 / 1e9:.1f} GB of memory to factorise a dense "
                f"matrix with {order} rows, after making {new_entries} entries dense. Its limits are "
                f"{settings.MAX_ORDER} and {settings.MAX_NEW_ENTRIES}"
            )
        fills_in = order > settings.MAX_SPARSE_ORDER
        fills_in &= order**2 > settings.MAX_FILL * sum(m.cost for m in system.maps)
        from_functions = sum(m.shape[0] * m.shape[1] for m in instances(operators.MatrixFree, system))
        return Analysis(
            solver=cls,
            description=f"a dense Cholesky factorisation of order {order}",
            refusal=refusal,
            pays=not (refusal or fills_in or from_functions > settings.MAX_FUNCTION_ENTRIES),
            factor_cost=order**2 * (reduction.summed + order / 2),
            solve_cost=order**2,
            inverts_x_weights=isinstance(reduction, Dual),
        )

    def solve(
        self, system: KKTSystem, weights: Weights, factor: PyTree, r: jax.Array, s: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        reduced = functools.partial(self.solve_reduced, factor, _multiple(system, weights))
        return reduce(system).solve(reduced, weights, r, s)

    def project(self, system: KKTSystem, weights: Weights, factor: PyTree, d: jax.Array) -> jax.Array:
        if isinstance(reduce(system), Dual):
            return super().project(system, weights, factor, d)
        x, _ = self.solve(system, weights, factor, weights.x * d[: len(weights.x)], d[len(weights.x) :])
        return jnp.concatenate([x, system.K.apply(x)])

    def solve_reduced(self, factor: PyTree, t: Scalar, v: jax.Array) -> jax.Array:
        """(F + W)⁻¹·v, where W is `t` times that of the reference."""
        raise NotImplementedError


def _multiple(system: KKTSystem, weights: Weights) -> Scalar:
    return 1.0 if weights.multiple is None else weights.multiple ** reduce(system).degree


class Cholesky(DenseSolver):
    """A Cholesky factor for each set of weights."""

    fixed: jax.Array | None

    @classmethod
    def setup(cls, system: KKTSystem, reference: Weights) -> Self:
        return cls(reduce(system).fixed_part(reference.x.dtype))

    def matrix(self, system: KKTSystem, weights: Weights) -> jax.Array:
        return reduce(system).weighted_part(weights, plus=self.fixed)

    def factor(self, system: KKTSystem, weights: Weights) -> jax.Array:
        return cholesky(self.matrix(system, weights))

    def solve_reduced(self, factor: jax.Array, t: Scalar, v: jax.Array) -> jax.Array:
        return cholesky_solve(factor, v)


class CholeskyInverse(Cholesky):
    """The explicit inverse for each set of weights, which makes a solve one product."""

    def factor(self, system: KKTSystem, weights: Weights) -> jax.Array:
        return inverse(self.matrix(system, weights))

    def solve_reduced(self, factor: jax.Array, t: Scalar, v: jax.Array) -> jax.Array:
        return dot(v, factor)


class Projector(Cholesky):
    """With R·Rᵀ = (F + W)⁻¹ in the primal reduction, Q = √W·[R; K·R] makes a projection √W⁻¹·Q·Qᵀ·√W·d."""

    def factor(self, system: KKTSystem, weights: Weights) -> PyTree:
        root, scales = inverse_root(self.matrix(system, weights)), jnp.sqrt(jnp.concatenate(weights[:2]))
        basis = scales[:, None] * jnp.concatenate([root, dot(system.K.dense(), root)])
        spare = -len(root) % settings.VECTOR_LENGTH if len(root) > settings.VECTOR_LENGTH else 0
        return jnp.pad(self._stored(basis), ((0, 0), (0, spare))), scales, 1 / scales

    def _stored(self, basis: jax.Array) -> jax.Array:
        return basis

    def project(self, system: KKTSystem, weights: Weights, factor: PyTree, d: jax.Array) -> jax.Array:
        basis, before, after = factor
        return after * dot(basis, dot((before * d).astype(basis.dtype), basis)).astype(d.dtype)


class RoundedProjector(Projector):
    """Q in float32, which halves a step's traffic. As ‖Q‖ ≤ 1, bad scaling does not magnify the error."""

    def _stored(self, basis: jax.Array) -> jax.Array:
        return basis.astype(jnp.float32)


class GatheredCholesky(Cholesky):
    """For very wide systems, in which a bound or a kink holds most variables with one large weight.

    Their share of W is computed once, and the columns of the few others are gathered.
    """

    columns: jax.Array
    steps: jax.Array  # the inverse of the reference Wₓ
    held_part: jax.Array

    @staticmethod
    def _capacity(order: int) -> int:
        return 3 * order // 2

    @classmethod
    def applies(cls, system: KKTSystem) -> bool:
        dual = reduce(system)
        if not isinstance(dual, Dual) or operators.may_be_sharded(dual.rows):
            return False
        return dual.summed >= 2 * cls._capacity(dual.order)

    @classmethod
    def setup(cls, system: KKTSystem, reference: Weights) -> Self:
        dual, steps = Dual(system), 1 / reference.x
        columns = dual.rows.dense().T
        held_part = dot(transposed(steps[:, None] * columns), columns)
        return cls(
            fixed=dual.fixed_part(reference.x.dtype), columns=columns, steps=steps, held_part=held_part
        )

    def matrix(self, system: KKTSystem, weights: Weights) -> jax.Array:
        dual, capacity = Dual(system), self._capacity(len(self.held_part))
        held = jnp.min(1 / (weights.x * self.steps))
        excess = 1 / weights.x - held * self.steps
        moving = excess > settings.RANK_ROUNDINGS * jnp.finfo(held.dtype).eps * held * self.steps
        (chosen,) = jnp.nonzero(moving, size=capacity, fill_value=len(moving))
        few, shares = (array.at[chosen].get(mode="fill", fill_value=0) for array in (self.columns, excess))
        gathered = (
            held * self.held_part
            + dot(transposed(shares[:, None] * few), few)
            + as_square(dual.row_part(weights))
        )
        weighted = loops.when(jnp.sum(moving) > capacity, lambda _: dual.weighted_part(weights), gathered)
        return weighted if self.fixed is None else weighted + self.fixed


class Inverse(DenseSolver):
    """The explicit inverse of F + t·W for each t, which makes a solve one product."""

    fixed: jax.Array
    weighted: jax.Array

    @classmethod
    def setup(cls, system: KKTSystem, reference: Weights) -> Self:
        fixed = reduce(system).fixed_part(reference.x.dtype)
        assert fixed is not None
        return cls(fixed, reduce(system).weighted_part(reference))

    def factor(self, system: KKTSystem, weights: Weights) -> jax.Array:
        return inverse(self.fixed + _multiple(system, weights) * self.weighted)

    def solve_reduced(self, factor: jax.Array, t: Scalar, v: jax.Array) -> jax.Array:
        return dot(v, factor)


class ScaledInverse(DenseSolver):
    """With F = 0, one inverse serves every t."""

    inverse: jax.Array

    @classmethod
    def setup(cls, system: KKTSystem, reference: Weights) -> Self:
        return cls(inverse(reduce(system).weighted_part(reference)))

    def factor(self, system: KKTSystem, weights: Weights) -> None:
        return None

    def solve_reduced(self, factor: None, t: Scalar, v: jax.Array) -> jax.Array:
        return dot(v, self.inverse) / t


class Diagonalised(DenseSolver):
    """A basis that makes F and W both diagonal, so that a batch shares it across all t."""

    basis: operators.Dense
    fixed: jax.Array
    weighted: jax.Array

    @classmethod
    def setup(cls, system: KKTSystem, reference: Weights) -> Self:
        typical = _multiple(system, reference)
        weighted = typical * reduce(system).weighted_part(reference)
        fixed = reduce(system).fixed_part(reference.x.dtype)
        assert fixed is not None
        root = inverse_root(weighted + fixed)
        share, rotation = jnp.linalg.eigh(dot(dot(root.T, weighted), root))
        share = jnp.clip(share, jnp.finfo(share.dtype).eps, 1)
        return cls(basis=operators.Dense(dot(root, rotation)), fixed=1 - share, weighted=share / typical)

    def factor(self, system: KKTSystem, weights: Weights) -> None:
        return None

    def solve_reduced(self, factor: None, t: Scalar, v: jax.Array) -> jax.Array:
        return self.basis.apply(self.basis.adjoint(v) / (self.fixed + t * self.weighted))
