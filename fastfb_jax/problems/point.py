"""Candidate solutions."""

import jax
from jax import lax

from fastfb_jax.base.struct import Struct, static


def join(*parts: jax.Array) -> jax.Array:
    return lax.concatenate([part for part in parts if part.size] or parts[:1], 0)


def split(vector: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    return lax.slice(vector, (0,), (size,)), lax.slice(vector, (size,), vector.shape)


class Point(Struct):
    """(x, u) with the exact subgradients μ ∈ ∂f(x) and λ ∈ ∂g(u), in one array.

    It is optimal when ∇h(x) + μ + Kᵀλ and Kx − b − u vanish.
    """

    values: jax.Array
    size: int = static()  # of x

    @classmethod
    def of(cls, x: jax.Array, mu: jax.Array, u: jax.Array, dual: jax.Array) -> "Point":
        return cls(join(x, u, mu, dual), len(x))

    def _between(self, start: int, stop: int) -> jax.Array:
        return lax.slice(self.values, (start,), (stop,))

    @property
    def _half(self) -> int:
        return len(self.values) // 2

    @property
    def primal(self) -> jax.Array:
        """(x, u)."""
        return self._between(0, self._half)

    @property
    def multipliers(self) -> jax.Array:
        """(μ, λ)."""
        return self._between(self._half, 2 * self._half)

    @property
    def x(self) -> jax.Array:
        return self._between(0, self.size)

    @property
    def u(self) -> jax.Array:
        return self._between(self.size, self._half)

    @property
    def mu(self) -> jax.Array:
        return self._between(self._half, self._half + self.size)

    @property
    def dual(self) -> jax.Array:
        return self._between(self._half + self.size, 2 * self._half)
