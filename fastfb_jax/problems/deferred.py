"""Maps that become plain ones inside the solve, so that the data's dtype does not round them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import meshes
from fastfb_jax.base.batching import map_in_blocks
from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import PyTree
from fastfb_jax.compat.closures import Traced
from fastfb_jax.linalg.operators import Dense, MatrixFree, Operator, Sparse
from fastfb_jax.linalg.patterns import Pattern


class Deferred(Operator):
    """The plan sees the map that it will be."""

    given: Operator

    def formed(self) -> Operator:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        return self.given.shape

    def entries(self) -> jax.Array:
        return self.formed().entries()

    def dense(self) -> jax.Array:
        return self.formed().dense()

    def entrywise(self, function: Callable[[jax.Array], jax.Array]) -> Operator:
        return self.formed().entrywise(function)

    def squared(self, sampled: bool = False) -> Operator:
        return self.formed().squared(sampled)

    def diagonal(self) -> jax.Array:
        return self.formed().diagonal()


class Tabulated(Deferred):
    """A function that is stored as a dense matrix."""

    @property
    def cost(self) -> int:
        return self.stored

    @property
    def stored(self) -> int:
        return self.shape[0] * self.shape[1]

    def apply(self, x: jax.Array) -> jax.Array:
        return self.given.apply(x)

    def adjoint(self, y: jax.Array) -> jax.Array:
        return self.given.adjoint(y)

    def formed(self) -> Operator:
        given, (rows, columns) = self.given, self.shape
        assert isinstance(given, MatrixFree)
        if rows < columns:
            return Dense(on_identity(given.adjoint, rows, given.dtype, given))
        return Dense(on_identity(given.apply, columns, given.dtype, given).T)


class Multiple(Deferred):
    factor: jax.Array

    @property
    def cost(self) -> int:
        return self.given.cost

    @property
    def stored(self) -> int:
        return self.given.stored

    @property
    def pattern(self) -> Pattern | None:
        return self.given.pattern

    def apply(self, x: jax.Array) -> jax.Array:
        return self.factor * self.given.apply(x)

    def adjoint(self, y: jax.Array) -> jax.Array:
        return self.factor * self.given.adjoint(y)

    def formed(self) -> Operator:
        def times(m: Operator) -> Operator:
            if not isinstance(m, MatrixFree):
                return m.entrywise(lambda entry: self.factor * entry)
            example = jax.ShapeDtypeStruct(m.shape[1:], m.dtype)
            return m.replace(function=Traced(lambda x: self.factor * m.apply(x), example))

        return each(Dense | Sparse | MatrixFree, times, formed(self.given))


def each(kind: Any, function: Callable[[Any], Operator], root: PyTree) -> PyTree:
    """Change the outermost maps of a kind in a tree."""
    return jax.tree.map(
        lambda m: function(m) if isinstance(m, kind) else m, root, is_leaf=lambda m: isinstance(m, kind)
    )


def formed(root: PyTree) -> PyTree:
    return each(Deferred, lambda m: m.formed(), root)


def on_identity(product: Callable[[jax.Array], jax.Array], size: int, dtype: Any, data: PyTree) -> jax.Array:
    """The product with each unit vector, as rows. `data` holds what it reads."""
    identity = varying(jnp.eye(size, dtype=dtype))
    # All columns at once would need as much memory on each device as the whole of a sharded data matrix.
    block = -(-size // meshes.device_count(data))
    return jax.vmap(product)(identity) if block == size else map_in_blocks(product, identity, block)
