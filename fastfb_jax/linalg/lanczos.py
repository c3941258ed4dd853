"""The Lanczos recurrence (1950), which builds a basis in which a symmetric map is tridiagonal."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero

Map = Callable[[jax.Array], jax.Array]


class Lanczos(NamedTuple):
    """A·vₖ = βₖ·vₖ₋₁ + αₖ·vₖ + βₖ₊₁·vₖ₊₁."""

    vector: jax.Array
    previous: jax.Array
    beta: jax.Array

    @classmethod
    def start(cls, v: jax.Array) -> "Lanczos":
        return cls(v / nonzero(tree.norm(v)), jnp.zeros_like(v), jnp.zeros((), v.dtype))

    def step(self, apply: Map) -> tuple["Lanczos", jax.Array]:
        """The next state, and αₖ."""
        w = apply(self.vector) - self.beta * self.previous
        alpha = tree.inner(self.vector, w)
        w = w - alpha * self.vector
        beta = tree.norm(w)
        return Lanczos(w / nonzero(beta), self.vector, beta), alpha
