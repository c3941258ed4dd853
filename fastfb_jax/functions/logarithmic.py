"""Negative entropy and the logarithmic barrier."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_real_tree, require
from fastfb_jax.base.struct import PyTree
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.functions.common import everywhere, flatten
from fastfb_jax.functions.entrywise import Entrywise
from fastfb_jax.linalg import tree


def finite_log(x: jax.Array) -> jax.Array:
    """A logarithm that is finite at zero, and a constant where its second derivative would overflow."""
    tiny = jnp.finfo(x.dtype).tiny
    return jnp.log(jnp.where(x > tiny**0.45, x, jnp.maximum(jax.lax.stop_gradient(x), tiny)))


def wright_omega(z: jax.Array) -> jax.Array:
    """The root ω of ω + log ω = z."""
    floor = jnp.log(jnp.finfo(z.dtype).eps)  # Below it, ω is exp(z) to rounding.
    target = jnp.maximum(z, floor)
    guess = jax.nn.softplus(target)
    omega = guess * (1 - jnp.log1p(guess) / (2 + guess))
    for _ in range(3):  # Newton's method, from within 2%.
        omega += omega / (1 + omega) * (target - omega - jnp.log(omega))
    return jnp.where(z < floor, jnp.exp(z), omega)


@jax.custom_jvp
def _entropy_prox(x: jax.Array, step: jax.Array) -> jax.Array:
    """The root u of u + step·(1 + log u) = x."""
    return step * wright_omega(x / step - 1 - jnp.log(step))


@_entropy_prox.defjvp
def _entropy_prox_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, step), (dx, dstep) = primals, tangents
    u = _entropy_prox(x, step)
    return u, u / (u + step) * (dx - (1 + finite_log(u)) * dstep)


def barrier_prox(x: jax.Array, step: jax.Array) -> jax.Array:
    """The positive root of u² − x·u = step, without cancellation or overflow."""
    scale = jax.lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.sqrt(step)))
    half, step = jnp.where(x < 0, -x, x) / scale / 2, step / scale
    larger = half + jnp.sqrt(half * half + step / scale)
    return jnp.where(x < 0, step / larger, scale * larger)


class _Logarithmic(Entrywise):
    """A function on the positive orthant."""

    weight: PyTree

    _kind: ClassVar[Kind]

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = as_real_tree("weight", weight)
        require("weight", self.weight, lambda v: ~(v <= 0), "positive")

    def _outside(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def __call__(self, x: PyTree) -> jax.Array:
        return jnp.where(tree.total(jax.tree.map(self._outside, x)) > 0, jnp.inf, self._penalty(x))

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        return jax.tree.map(lambda y: jnp.minimum(y, 0), y), 0.0

    def _atoms(self, x: PyTree) -> list[Atom]:
        return atoms.blocks(self._kind, x, 1, price=flatten(tree.spread("weight", self.weight, x))[:, None])

    def _admissible(self) -> Any:
        return everywhere(lambda w: (w > 0) & (w < jnp.inf), self.weight)


class NegativeEntropy(_Logarithmic):
    """Σ weightᵢ·xᵢ·log xᵢ on x ≥ 0, for positive weights.

    Example:
        >>> print(fb.NegativeEntropy().prox(jnp.array([2.0]), 1.0).round(6))
        [1.]
    """

    _kind = Kind.ENTROPY

    def _outside(self, x: jax.Array) -> jax.Array:
        return x < 0

    def _term(self, x: jax.Array) -> jax.Array:
        return self.weight * x * finite_log(x)

    def _shrink(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return _entropy_prox(x, step * self.weight)


class LogBarrier(_Logarithmic):
    """−Σ weightᵢ·log xᵢ on x > 0, for positive weights.

    Example:
        >>> print(fb.LogBarrier().prox(jnp.array([0.0, 3.0]), 4.0))
        [2. 4.]
    """

    _kind = Kind.LOGARITHM

    def _outside(self, x: jax.Array) -> jax.Array:
        return x <= 0

    def _term(self, x: jax.Array) -> jax.Array:
        return -self.weight * finite_log(x)

    def _shrink(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return barrier_prox(x, step * self.weight)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return jax.tree.map(lambda d: jnp.maximum(d, 0), d), 0.0
