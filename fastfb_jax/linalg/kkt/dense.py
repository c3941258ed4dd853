"""KKT solvers that factorise the reduced matrix F + W as a dense one."""

import functools
from typing import Self

import jax
import jax.numpy as jnp

from fastfb_jax.base import settings
from fastfb_jax.base.struct import PyTree, Scalar, instances
from fastfb_jax.linalg import operators
from fastfb_jax.linalg.cholesky import cholesky, cholesky_solve, inverse, inverse_root
from fastfb_jax.linalg.kkt.reduction import Dual, reduce
from fastfb_jax.linalg.kkt.solver import Analysis, KKTSolver
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights
from fastfb_jax.linalg.products import dot

# Above this order a dense factor pays only if it holds at most so many times the cost of the products.
MAX_SPARSE_ORDER = 2000
MAX_FILL = 4
# A function is made dense by one call for each row or column.
MAX_FUNCTION_ENTRIES = 2**21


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
        fills_in = order > MAX_SPARSE_ORDER
        fills_in &= order**2 > MAX_FILL * sum(m.cost for m in system.maps)
        from_functions = sum(m.shape[0] * m.shape[1] for m in instances(operators.MatrixFree, system.maps))
        return Analysis(
            solver=cls,
            description=f"a dense Cholesky factorisation of order {order}",
            refusal=refusal,
            pays=not (refusal or fills_in or min(from_functions, new_entries) > MAX_FUNCTION_ENTRIES),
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
    """With R·Rᵀ = (F + W)⁻¹ in the primal reduction, Q = √W·[R; K·R] makes a projection √W⁻¹·Q·Qᵀ·√W·d.

    Q is kept in float32, which halves a step's traffic. As ‖Q‖ ≤ 1, bad scaling does not magnify the error.
    """

    def factor(self, system: KKTSystem, weights: Weights) -> PyTree:
        root, scales = inverse_root(self.matrix(system, weights)), jnp.sqrt(jnp.concatenate(weights[:2]))
        basis = scales[:, None] * jnp.concatenate([root, dot(system.K.dense(), root)])
        spare = -len(root) % settings.VECTOR_LENGTH if len(root) > settings.VECTOR_LENGTH else 0
        return jnp.pad(basis.astype(jnp.float32), ((0, 0), (0, spare))), scales, 1 / scales

    def project(self, system: KKTSystem, weights: Weights, factor: PyTree, d: jax.Array) -> jax.Array:
        basis, before, after = factor
        return after * dot(basis, dot((before * d).astype(basis.dtype), basis)).astype(d.dtype)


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
