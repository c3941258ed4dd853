"""Maps that become plain ones inside the solve, so that the data's dtype does not round them."""

from collections.abc import Callable

import jax

from fastfb_jax.base.struct import PyTree, map_nodes
from fastfb_jax.compat.closures import Traced
from fastfb_jax.linalg.operators import Dense, Derived, MatrixFree, Operator, Sparse


class Deferred(Derived):
    """The plan sees the map that it will be."""

    given: Operator

    def formed(self) -> Operator:
        raise NotImplementedError

    @property
    def source(self) -> Operator:
        return self.given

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
        return Dense(self.given.dense())


class Multiple(Deferred):
    factor: jax.Array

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

        return map_nodes(Dense | Sparse | MatrixFree, times, formed(self.given))


def formed(root: PyTree) -> PyTree:
    return map_nodes(Deferred, lambda m: m.formed(), root)
