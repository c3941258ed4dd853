"""What the solver asks of a factorisation of the KKT system."""

import enum
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import PyTree, Struct
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights


class Usage(enum.Enum):
    """How the weights will vary, and how many solves a factor serves."""

    ONCE = enum.auto()  # any weights, a few solves each
    PROJECTIONS = enum.auto()  # any weights, many calls of `project` each
    ROUGH_PROJECTIONS = enum.auto()  # the same, where float32 results will do
    MULTIPLES = enum.auto()  # a few multiples of the reference, many solves each
    SHARED_MULTIPLES = enum.auto()  # the same, for many instances that each have their own multiple


class Analysis(NamedTuple):
    """What is known on the host, from the shapes and the pattern alone."""

    solver: type["KKTSolver"]
    description: str
    refusal: str | None  # why the factor does not fit in memory
    pays: bool  # whether it fits and is likely to beat matrix-free steps
    factor_cost: float  # in multiplications
    solve_cost: float  # beyond the products with K and B
    inverts_x_weights: bool  # so that Wₓ must stay further from zero


class KKTSolver(Struct):
    """A way to solve the system, in four stages. An instance holds the work that no weights enter."""

    @classmethod
    def analyse(cls, system: KKTSystem) -> Analysis:
        """Runs while tracing, and reads no values."""
        raise NotImplementedError

    @classmethod
    def setup(cls, system: KKTSystem, reference: Weights) -> Self:
        """For a family of multiples, accuracy is best near `reference.multiple`."""
        raise NotImplementedError

    def factor(self, system: KKTSystem, weights: Weights) -> PyTree:
        """An opaque tree of arrays, whose shapes do not depend on the weights. It may be `None`."""
        raise NotImplementedError

    def solve(
        self, system: KKTSystem, weights: Weights, factor: PyTree, r: jax.Array, s: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """x and y."""
        raise NotImplementedError

    def project(self, system: KKTSystem, weights: Weights, factor: PyTree, d: jax.Array) -> jax.Array:
        """The (x, Kx) that minimises xᵀ(P + BᵀB)x + ‖(x, Kx) − d‖²_W."""
        on_x, on_rows = d[: len(weights.x)], d[len(weights.x) :]
        x, y = self.solve(system, weights, factor, weights.x * on_x, on_rows)
        return jnp.concatenate([x, y / weights.y + on_rows])
