"""The symmetric cones, each at a pair (s, y) of interior points.

The scaling W of Nesterov and Todd (1997) takes both to one point λ = W⁻ᵀs = Wy. With the cone's Jordan
product ∘, the central path is λ∘λ = μ·e. The formulas follow Vandenberghe (2010). A cone is the last axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import loops
from fastfb_jax.linalg import frames
from fastfb_jax.linalg.cholesky import cholesky
from fastfb_jax.linalg.frames import as_matrices, inner, length, mixed, products
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.products import dot

# A small matrix's largest eigenvalue comes from its power 2¹¹, and errs by 0.1% of its norm at most.
SQUARINGS = 12


class Pair(NamedTuple):
    s: jax.Array
    y: jax.Array


class Cone:
    point: jax.Array  # λ

    def scale(self, s: jax.Array) -> jax.Array:
        """W⁻ᵀ·s."""
        raise NotImplementedError

    def unscale(self, v: jax.Array) -> jax.Array:
        """W⁻¹·v."""
        return self.scale(v)

    def target(self, mu: jax.Array, last: Pair) -> jax.Array:
        """What λ + Δs + Δy should be, for the central path at μ and the second-order term of a direction."""
        raise NotImplementedError

    def inverse_reach(self, change: Pair) -> jax.Array:
        """1/α, for the largest α that keeps both in their cones; not positive if every α does."""
        raise NotImplementedError


class Symmetric(Cone):
    @staticmethod
    def identity(size: int) -> np.ndarray:
        """e, whose entries sum to the cone's degree. As floats, it would stay in a program for a TPU."""
        raise NotImplementedError

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        raise NotImplementedError

    def divide(self, c: jax.Array) -> jax.Array:
        """The v with λ∘v = c."""
        raise NotImplementedError

    def inverse_length(self, v: jax.Array) -> jax.Array:
        """1/α, for the largest α that keeps λ + α·v in the cone."""
        raise NotImplementedError

    def target(self, mu: jax.Array, last: Pair) -> jax.Array:
        e = self.identity(self.point.shape[1])[None]
        return self.divide(jnp.where(e, mu, 0) - self.product(*last))

    def inverse_reach(self, change: Pair) -> jax.Array:
        return jnp.maximum(*map(self.inverse_length, change))


class Nonnegative(Symmetric):
    def __init__(self, s: jax.Array, y: jax.Array) -> None:
        self.point = jnp.sqrt(s * y)
        self.ratio = self.point / s

    @staticmethod
    def identity(size: int) -> np.ndarray:
        return np.ones(size, bool)

    def raise_y(self, least: jax.Array) -> None:
        """Until no eigenvalue of λ is below `least`."""
        point = jnp.maximum(self.point, least)
        self.point, self.ratio = point, self.ratio * point / self.point

    def scale(self, s: jax.Array) -> jax.Array:
        return self.ratio * s

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return a * b

    def divide(self, c: jax.Array) -> jax.Array:
        return c / self.point

    def inverse_length(self, v: jax.Array) -> jax.Array:
        return -v / self.point


def _joined(first: jax.Array, rest: jax.Array) -> jax.Array:
    return jnp.concatenate([first, rest], axis=1)


def _root_determinant(v: jax.Array) -> jax.Array:
    radius = length(v[:, 1:])
    return jnp.sqrt((v[:, :1] - radius) * (v[:, :1] + radius))


def _unboosted(w: jax.Array, v: jax.Array) -> jax.Array:
    """v after the hyperbolic rotation that takes w, whose determinant is 1, to e."""
    along = inner(w[:, 1:], v[:, 1:])
    return _joined(w[:, :1] * v[:, :1] - along, v[:, 1:] + (along / (1 + w[:, :1]) - v[:, :1]) * w[:, 1:])


class Lorentz(Symmetric):
    """W⁻¹ is `ratio` times the rotation that takes `axis` to e."""

    def __init__(self, s: jax.Array, y: jax.Array) -> None:
        s_size, y_size = _root_determinant(s), _root_determinant(y)
        s, y = s / s_size, y / y_size
        gamma = jnp.sqrt((1 + inner(s, y)) / 2)
        self.axis = _joined(s[:, :1] + y[:, :1], s[:, 1:] - y[:, 1:]) / (2 * gamma)
        self.ratio, self._size = jnp.sqrt(y_size / s_size), jnp.sqrt(s_size * y_size)
        rest = ((gamma + y[:, :1]) * s[:, 1:] + (gamma + s[:, :1]) * y[:, 1:]) / (
            s[:, :1] + y[:, :1] + 2 * gamma
        )
        self._unit = _joined(gamma, rest)
        self.point = self._size * self._unit

    @staticmethod
    def identity(size: int) -> np.ndarray:
        return np.eye(1, size, dtype=bool)[0]

    def scale(self, s: jax.Array) -> jax.Array:
        return self.ratio * _unboosted(self.axis, s)

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return _joined(inner(a, b), a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:])

    def divide(self, c: jax.Array) -> jax.Array:
        unit = self._unit
        first = unit[:, :1] * c[:, :1] - inner(unit[:, 1:], c[:, 1:])
        return _joined(first, (c[:, 1:] - first * unit[:, 1:]) / unit[:, :1]) / self._size

    def inverse_length(self, v: jax.Array) -> jax.Array:
        v = _unboosted(self._unit, v)
        return (length(v[:, 1:]) - v[:, :1]) / self._size


class Rotated(Lorentz):
    """The plain cone's, after the scaling of the first two entries that leaves neither to cancel."""

    def __init__(self, s: jax.Array, y: jax.Array) -> None:
        boost = jnp.sqrt(jnp.sqrt(s[:, 1:2] / s[:, :1]) * jnp.sqrt(y[:, :1] / y[:, 1:2]))
        place = jnp.arange(s.shape[1])[None]
        self.factors = jnp.where(place == 0, boost, jnp.where(place == 1, 1 / boost, 1))
        super().__init__(mixed(self.factors * s), mixed(y / self.factors))

    def scale(self, s: jax.Array) -> jax.Array:
        return super().scale(mixed(self.factors * s))

    def unscale(self, v: jax.Array) -> jax.Array:
        return self.factors * mixed(super().scale(v))


def _congruent(factor: jax.Array, v: jax.Array) -> jax.Array:
    product = products(products(factor, as_matrices(v)), factor.mT)
    return ((product + product.mT) / 2).reshape(v.shape)


def _scaling(pair: jax.Array) -> tuple[jax.Array, ...]:
    first, second = cholesky(pair[0]), cholesky(pair[1])
    left, values = singular(dot(second.T, first))
    return dot(left.T, second.T) / jnp.sqrt(values)[:, None], values


def singular(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The left vectors and the values. LAPACK may never return from entries that are not finite."""
    finite = jnp.all(jnp.isfinite(matrix))
    left, values, _ = jnp.linalg.svd(jnp.where(finite, matrix, 0))
    return left, jnp.where(finite, values, jnp.nan)


class Semidefinite(Symmetric):
    """Of flattened matrices. W⁻ᵀ·S = F·S·Fᵀ, where F is `factor`, and λ is diagonal."""

    def __init__(self, s: jax.Array, y: jax.Array) -> None:
        self._set(*frames.each(_scaling, jnp.stack([as_matrices(s), as_matrices(y)], axis=1)))

    def _set(self, factor: jax.Array, values: jax.Array) -> None:
        self.factor, self._rows, self._columns = factor, values[:, :, None], values[:, None, :]
        self.point = jnp.where(jnp.eye(values.shape[1], dtype=bool), self._rows, 0).reshape(len(values), -1)

    def raise_y(self, least: jax.Array) -> None:
        values = jnp.maximum(self._columns[:, 0], least)
        self._set(jnp.sqrt(values[:, :, None] / self._rows) * self.factor, values)

    @staticmethod
    def identity(size: int) -> np.ndarray:
        return np.eye(round(size**0.5), dtype=bool).ravel()

    def scale(self, s: jax.Array) -> jax.Array:
        return _congruent(self.factor, s)

    def unscale(self, v: jax.Array) -> jax.Array:
        return _congruent(self.factor.mT, v)

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        product = products(as_matrices(a), as_matrices(b))
        return ((product + product.mT) / 2).reshape(a.shape)

    def divide(self, c: jax.Array) -> jax.Array:
        return (2 * as_matrices(c) / (self._rows + self._columns)).reshape(c.shape)

    def inverse_reach(self, change: Pair) -> jax.Array:
        roots = jnp.sqrt(self._rows * self._columns)
        return _largest_eigenvalues(-jnp.concatenate([as_matrices(v) / roots for v in change]))


def _largest_eigenvalues(stack: jax.Array) -> jax.Array:
    """Of small matrices an upper bound, from the norm of a power. A LAPACK call for each costs far more."""
    if stack.shape[1] > frames.SMALL_ORDER:
        return frames.each(jnp.linalg.eigvalsh, stack)[:, -1]

    def norm(matrices: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.sum(matrices**2, (1, 2), keepdims=True))

    def square(carry: Any) -> Any:
        power, log, weight = carry
        size = nonzero(norm(power))
        squared = products(power, power) / size**2
        return squared, log + weight * jnp.log(size), weight / 2

    shift = norm(stack)
    start = stack + jnp.where(jnp.eye(stack.shape[1], dtype=bool)[None], shift, 0), jnp.zeros_like(shift)
    log = loops.repeat(square, (*start, jnp.ones((), stack.dtype)), SQUARINGS)[1]
    return jnp.where(shift == 0, 0, jnp.exp(log) - shift)
