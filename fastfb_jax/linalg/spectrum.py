"""Bounds on the extreme eigenvalues of a symmetric map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.operators import dot, probe

Map = Callable[[jax.Array], jax.Array]

# From a random start, k Lanczos steps miss the top eigenvalue by a fraction ε with probability
# below 1.648·√n·exp(−√ε·(2k − 1)) (Kuczyński and Woźniakowski, 1992): 1e-5 here at n = 10⁶.
_STEPS = 48
_MARGIN = 0.04
_SQUARINGS = 14


class Bounds(NamedTuple):
    """An interval. Default steps use `upper`; a user's step is refused only if `lower` rules it out."""

    lower: jax.Array
    upper: jax.Array

    def sqrt(self) -> "Bounds":
        return Bounds(tree.root(self.lower), tree.root(self.upper))


def top_eigenvalue(apply: Map, size: int, dtype: Any) -> Bounds:
    """Bracket the largest eigenvalue of a positive semidefinite map."""
    if size == 0:
        return Bounds(jnp.zeros((), dtype), jnp.zeros((), dtype))
    lower, upper = _bracket(_compress(apply, size, dtype))
    return Bounds(lower, upper if size <= _STEPS else upper / (1 - _MARGIN))


def spectral_norm(apply: Map, adjoint: Map, shape: tuple[int, int], dtype: Any) -> Bounds:
    """Bracket the norm of a map, through the smaller of its two Gram matrices."""
    first, second = (adjoint, apply) if shape[0] < shape[1] else (apply, adjoint)
    return top_eigenvalue(lambda v: second(first(v)), min(shape), dtype).sqrt()


def bottom_eigenvalue(apply: Map, size: int, dtype: Any) -> jax.Array:
    """An upper bound of the smallest eigenvalue of a symmetric map, relative to its norm."""
    matrix = _compress(apply, size, dtype)
    shift = jnp.maximum(tree.largest(jnp.sum(jnp.abs(matrix), axis=0)), jnp.finfo(dtype).tiny)
    return 1 - _bracket(jnp.eye(len(matrix), dtype=dtype) - matrix / shift).lower


def _compress(apply: Map, size: int, dtype: Any) -> jax.Array:
    """The map's matrix if that is small, and otherwise its tridiagonal Lanczos matrix."""
    if size <= _STEPS:
        return jax.vmap(apply)(loops.varying(jnp.eye(size, dtype=dtype)))

    def lanczos(carry: tuple[jax.Array, ...]) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
        v, previous, coupling = carry
        w = apply(v) - coupling * previous
        diagonal = tree.inner(v, w)
        w = w - diagonal * v
        coupling = tree.norm(w)
        return (w / jnp.where(coupling > 0, coupling, 1), v, coupling), (diagonal, coupling)

    start = probe(size, dtype)
    carry: tuple[jax.Array, ...] = (start / tree.norm(start), jnp.zeros_like(start), jnp.zeros((), dtype))
    _, (diagonal, couplings) = loops.scan(lanczos, carry, _STEPS)
    return jnp.diag(diagonal) + jnp.diag(couplings[:-1], 1) + jnp.diag(couplings[:-1], -1)


def _bracket(matrix: jax.Array) -> Bounds:
    """Bracket the norm of a small semidefinite matrix by repeated squaring, with no LAPACK call."""
    tiny = jnp.finfo(matrix.dtype).tiny

    def square(power: jax.Array) -> jax.Array:
        power = power / jnp.maximum(tree.largest(power), tiny)
        return dot(power, power)

    power = loops.repeat(square, matrix, _SQUARINGS)
    quotient = jnp.abs(tree.inner(power, matrix)) / jnp.maximum(jnp.trace(power), tiny)
    # The Rayleigh quotient of a p-th power lies within a factor size^(1/p) of the top eigenvalue.
    return Bounds(quotient, quotient * (2 * len(matrix)) ** (2.0**-_SQUARINGS))
