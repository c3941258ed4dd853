"""Bounds that may be broken at a price."""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import static
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom
from fastfb_jax.functions.base import Function
from fastfb_jax.functions.box import Box, clip
from fastfb_jax.functions.common import everywhere, magnitude
from fastfb_jax.linalg import tree


class ElasticBox(Function):
    """Σ weightᵢ·dist(xᵢ, [lowerᵢ, upperᵢ]) of a vector. An infinite weight makes a bound hard."""

    lower: jax.Array
    upper: jax.Array
    weight: jax.Array
    ranged: bool = static()  # whether an entry may have two distinct finite bounds

    separable = True

    @property
    def _hard(self) -> Box:
        hard = self.weight == jnp.inf
        return Box(jnp.where(hard, self.lower, -jnp.inf), jnp.where(hard, self.upper, jnp.inf))

    @property
    def _price(self) -> jax.Array:
        return jnp.where(self.weight == jnp.inf, 0, self.weight)

    def __call__(self, x: jax.Array) -> jax.Array:
        return self._hard(x) + self._penalty(x)

    def _penalty(self, x: jax.Array) -> jax.Array:
        return tree.inner(self._price, magnitude(x - clip(x, self.lower, self.upper)))

    def prox(self, x: jax.Array, step: Any) -> jax.Array:
        nearest, reach = clip(x, self.lower, self.upper), step * self._price
        reached = (jnp.abs(x - nearest) < reach) | (self.weight == jnp.inf)
        return jnp.where(reached, nearest, x - jnp.sign(x - nearest) * reach)

    def _atoms(self, x: jax.Array) -> list[Atom]:
        """With one kink, this is the support function of the interval of its slopes."""
        if self.ranged:
            return atoms.intervals(x, lower=self.lower, upper=self.upper, price=self.weight)
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        return atoms.intervals(
            x,
            conjugate=True,
            lower=jnp.where(below, -self.weight, 0),
            upper=jnp.where(above, self.weight, 0),
            centre=jnp.where(above, self.upper, jnp.where(below, self.lower, 0)),
        )

    def _domain_support(self, y: jax.Array) -> tuple[jax.Array, Any]:
        return self._hard._domain_support(y)

    def _recession(self, d: jax.Array) -> tuple[jax.Array, Any]:
        d = self._hard._recession(d)[0]
        return d, tree.inner(self._price, jnp.abs(d - Box(self.lower, self.upper)._recession(d)[0]))

    def _pattern(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._hard._pattern(x)[0], Box(self.lower, self.upper)._pattern(x)[1]

    def _empty(self, x: Any = None) -> Any:
        return Box(self.lower, self.upper)._empty()

    def _admissible(self) -> Any:
        return everywhere(lambda weight: weight >= 0, self.weight)
