"""The KKT solver for sparse matrices beside a few long norms or second-order cones.

Rotating such a block would make all its rows share their columns. But its weights are equal, except along two
directions. So the sparse factor is that of the system M₀ with equal weights, which needs no rotation, and

    M⁻¹ = M₀⁻¹ − Z·(I + Δ·EᵀZ)⁻¹·Δ·Eᵀ·M₀⁻¹,    Z = M₀⁻¹·E    (Woodbury),

where E holds those directions, and Δ what they add to the diagonal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base import batching, loops
from fastfb_jax.base.struct import PyTree
from fastfb_jax.linalg.indexing import take
from fastfb_jax.linalg.kkt.solver import Analysis
from fastfb_jax.linalg.kkt.sparse import SparseLDL
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights
from fastfb_jax.linalg.products import dot


def _blocks(system: KKTSystem) -> list[np.ndarray]:
    """The long stacks, as entries of (x, u)."""
    assert system.long is not None
    x, u = (side.partition for side in system.long)
    return [*x.stacks, *(stack + x.size for stack in u.stacks)]


def _directions(system: KKTSystem) -> np.ndarray:
    return np.concatenate([stack[:, :2].ravel() for stack in _blocks(system)])


def _levelled(system: KKTSystem, weights: Weights) -> Weights:
    sources = np.arange(sum(system.K.shape))
    for stack in _blocks(system):
        sources[stack] = stack[:, 2:3]
    return Weights(*jnp.split(take(jnp.concatenate(weights[:2]), sources), [len(weights.x)]))


class LowRank(SparseLDL):
    @classmethod
    def analyse(cls, system: KKTSystem) -> Analysis:
        assert system.without_long is not None
        found, rank = SparseLDL.analyse(system.without_long), len(_directions(system))
        return found._replace(
            solver=cls,
            description=f"{found.description}, plus a term of rank {rank}",
            factor_cost=found.factor_cost + rank * found.solve_cost,
        )

    def _levelled_solve(self, system: KKTSystem, weights: Weights, factor: PyTree, v: jax.Array) -> jax.Array:
        assert system.without_long is not None and system.long is not None
        parts = jnp.split(system.long.back(v), [len(weights.x)])
        return system.long.into(jnp.concatenate(super().solve(system.without_long, weights, factor, *parts)))

    def factor(self, system: KKTSystem, weights: Weights) -> PyTree:
        assert system.without_long is not None
        levelled, places = _levelled(system, weights), _directions(system)
        sparse, entries = super().factor(system.without_long, levelled), jnp.arange(sum(system.K.shape))
        Z = lax.map(
            lambda k: self._levelled_solve(system, levelled, sparse, (entries == k).astype(weights.x.dtype)),
            loops.varying(jnp.asarray(places, entries.dtype)),
        )
        own, level = (take(jnp.concatenate([w.x, -1 / w.y]), places) for w in (weights, levelled))
        # Each row is scaled to size 1, since Δ can be huge.
        rows = (own - level)[:, None] * take(Z.T, places) + jnp.eye(len(places), dtype=Z.dtype)
        scales = 1 / jnp.max(jnp.abs(rows), axis=1)
        inverse = batching.instancewise(lambda matrix: jnp.linalg.inv(matrix))(scales[:, None] * rows)
        return sparse, Z, inverse * (scales * (own - level))[None]

    def solve(
        self, system: KKTSystem, weights: Weights, factor: PyTree, r: jax.Array, s: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        sparse, Z, gain = factor
        v = self._levelled_solve(system, weights, sparse, jnp.concatenate([r, s]))
        v -= dot(dot(gain, take(v, _directions(system))), Z)
        return v[: len(r)], v[len(r) :]
