"""The exponential and the power cone, with the scaling and the corrector of Dahl and Andersen (2022).

Each has a barrier F of degree 3. Its Hessian at s is RᵀR, where R begins with a change to relative
coordinates, so that everything after it has size 1. With μ = sᵀy/3, ỹ = −∇F(s), and s̃ for which
−∇F(s̃) = y, the scaling W satisfies

    WᵀW·s = y,    WᵀW·s̃ = ỹ,    and WᵀW = μ·RᵀR across s and s̃.

A vector is a list of its three entries, each with a number for every cone. That compiles to few kernels.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base import loops
from fastfb_jax.base.fusion import fuse
from fastfb_jax.engine.interior.cones import Cone, Pair
from fastfb_jax.functions.logarithmic import wright_omega
from fastfb_jax.linalg.frames import Explicit, times
from fastfb_jax.linalg.guards import nonzero

Vector = Sequence[Any]
Matrix = Sequence[Vector]  # its rows

# A step to the boundary is not sought beyond this length, nor beyond this share of the way to a pole of F.
FARTHEST = 1.25
TO_POLE = 0.99
BOUNDARY_STEPS = 6
SHADOW_STEPS = 12
# Three sweeps over the three pairs of columns, and a fourth for singular values that are close.
ROTATIONS = 12


def _dot(a: Vector, b: Vector) -> jax.Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _cross(a: Vector, b: Vector) -> Vector:
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def _scaled(factor: Any, v: Vector) -> Vector:
    return [factor * entry for entry in v]


def _less(a: Vector, factor: Any, b: Vector) -> Vector:
    return [u - factor * v for u, v in zip(a, b, strict=True)]


def _apply(matrix: Matrix, v: Vector) -> Vector:
    return [_dot(row, v) for row in matrix]


def _transposed(matrix: Matrix) -> Matrix:
    return list(zip(*matrix, strict=True))


def _product(a: Matrix, b: Matrix) -> Matrix:
    return [_apply(_transposed(b), row) for row in a]


def _inverse(matrix: Matrix) -> Matrix:
    cofactors = [_cross(matrix[k - 2], matrix[k - 1]) for k in range(3)]
    inverse = 1 / _dot(matrix[0], cofactors[0])
    return _transposed([_scaled(inverse, row) for row in cofactors])


def _entries(v: jax.Array) -> Vector:
    return [v[:, k] for k in range(3)]


class Nonsymmetric(Cone):
    """A subclass sets `relative` and `absolute`, a matrix and its inverse, and then calls `_scale`."""

    relative: Matrix
    absolute: Matrix

    def cubic(self, d: Vector) -> jax.Array:
        """The cubic term of F, in relative coordinates."""
        raise NotImplementedError

    def margin(self, v: Vector) -> jax.Array:
        """A concave function that is positive inside the cone."""
        raise NotImplementedError

    def from_dual(self, y: Vector) -> Vector:
        """A linear map of the dual cone onto this one."""
        raise NotImplementedError

    positive: tuple[int, int]  # the entries that `margin` takes logarithms of

    def _scale(self, s: jax.Array, y: jax.Array, root: Matrix, shadow: Vector) -> None:
        """`root` is that of F's Hessian in relative coordinates, and `shadow` is s̃."""
        self._pair, eps = Pair(s, y), jnp.finfo(s.dtype).eps
        inverse = _inverse(root)
        R, R_inverse, self._root_inverse = fuse(
            (_product(root, self.relative), _product(self.absolute, inverse), inverse)
        )
        local = fuse((_apply(R, _entries(s)), _apply(_transposed(R_inverse), _entries(y)), _apply(R, shadow)))
        s_, y_, shadow = local
        gap = _dot(s_, y_)
        mu = gap / 3
        dy, ds = _less(_scaled(1 / mu, y_), 1, s_), _less(s_, mu, shadow)
        dy = _less(dy, _dot(dy, s_) / 3, s_)
        # On the central path the second condition repeats the first, and any direction across s serves.
        central = ~((_dot(dy, dy) > eps**0.5) & (_dot(ds, dy) > 0))
        across = _cross(s_, [0, 1, 0])
        dy, ds = ([jnp.where(central, a, b) for a, b in zip(across, v, strict=True)] for v in (dy, ds))
        ds = _less(ds, _dot(ds, y_) / gap, s_)
        normal = _cross(s_, ds)
        weights = lax.rsqrt(gap), jnp.sqrt(mu / _dot(ds, dy)), jnp.sqrt(mu / _dot(normal, normal))
        W = fuse(list(map(_scaled, weights, (y_, dy, normal))))
        W_inverse = _inverse(W)
        # To and from the user's coordinates, and from scaled changes of s and y to relative ones.
        matrices = (
            _product(W, R),
            _product(R_inverse, W_inverse),
            _product(self._root_inverse, W_inverse),
            _product(self._root_inverse, _transposed(W)),
        )
        self._shadow, first, matrices = fuse((_apply(_transposed(W_inverse), s_), jnp.sqrt(gap), matrices))
        self._W, self._W_inverse, self._from_s, self._from_y = matrices
        self._matrix = jnp.stack([entry for row in self._W for entry in row], 1).reshape(-1, 3, 3)
        self.point = jnp.pad(first[:, None], ((0, 0), (0, 2)))

    def scale(self, s: jax.Array) -> jax.Array:
        return times(self._matrix, s)

    def unscale(self, v: jax.Array) -> jax.Array:
        return times(self._matrix.mT, v)

    def target(self, mu: jax.Array, last: Pair) -> jax.Array:
        """W⁻ᵀ·(μ·ỹ + ½·∇³F[Δs, ∇²F⁻¹·Δy])."""
        u, v = _apply(self._from_s, _entries(last.s)), _apply(self._from_y, _entries(last.y))
        third = jax.jvp(jax.grad(lambda d: jnp.sum(self.cubic(d))), (loops.varying(u),), (v,))[1]
        return jnp.stack(_less(_scaled(mu, self._shadow), -0.5, _apply(_transposed(self._from_s), third)), 1)

    def inverse_reach(self, change: Pair) -> jax.Array:
        """Newton steps come from outside, and the chord to their last point ends inside."""
        ds, dy = _apply(self._W_inverse, _entries(change.s)), _apply(_transposed(self._W), _entries(change.y))
        v, dv = (
            [jnp.stack(both) for both in zip(primal, self.from_dual(dual), strict=True)]
            for primal, dual in (map(_entries, self._pair), (ds, dy))
        )
        rate = jnp.maximum(*(-dv[k] / v[k] for k in self.positive))

        def closer(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            length = carry[0]
            value, slope = jax.jvp(self.margin, (_less(v, -length, dv),), (dv,))
            outside = value < 0
            chord = jnp.where(outside, (1 - value / start) / length, 1 / length)
            return jnp.where(outside, length - value / slope, length), chord

        start, length = self.margin(v), 1 / jnp.maximum(rate / TO_POLE, 1 / FARTHEST)
        return loops.repeat(closer, (length, length), BOUNDARY_STEPS)[1]

    def eigensystem(self, factors: jax.Array) -> tuple[Explicit, jax.Array]:
        """Of WᵀW between the factors. One-sided Jacobi rotations find small eigenvalues to all digits."""
        one = jnp.ones_like(factors[:, 0])
        columns: Matrix = [
            [row[k] * factors[:, k] for row in self._W] + [(j == k) * one for j in range(3)] for k in range(3)
        ]

        def rotate(columns: Matrix) -> Matrix:
            a, b, rest = columns
            overlap, half = _dot(a, b), (_dot(b, b) - _dot(a, a)) / 2
            tangent = overlap / nonzero(half + jnp.where(half < 0, -1, 1) * jnp.hypot(half, overlap))
            cosine = lax.rsqrt(1 + tangent**2)
            return fuse([_scaled(cosine, _less(b, -tangent, a)), rest, _scaled(cosine, _less(a, tangent, b))])

        found = loops.repeat(rotate, fuse(columns), ROTATIONS)
        vectors = jnp.stack([column[3 + j] for j in range(3) for column in found], 1).reshape(-1, 3, 3)
        return Explicit(vectors), jnp.stack([_dot(column, column) for column in found], 1)


def _log_cubic(linear: Any, square: Any, cubic: Any) -> Any:
    """The cubic term of −log(1 + linear − square/2 + cubic)."""
    return -cubic - linear * square / 2 - linear**3 / 3


class Exponential(Nonsymmetric):
    """F = −log ψ − log y − log z, with ψ = y·log(z/y) − x.

    With p = Δy/y and q = Δz/z, the relative coordinates are Δψ/ψ, (p − q)/2 and (p + q)/2.
    """

    # The point that is its own ỹ.
    CENTRE = (-0.827838399, 0.805102005, 1.290927709)
    positive = (1, 2)

    def __init__(self, s: jax.Array, dual: jax.Array) -> None:
        (x, y, z), (u, v, w) = _entries(s), _entries(dual)
        log = jnp.log(z / y)
        psi = y * log - x
        # The equations of s̃ come down to Wright's function (Serrano, 2015).
        omega = wright_omega(2 - v / u - jnp.log(-u / w))
        log, psi, omega = fuse((log, psi, omega))
        self._ratio, height = y / psi, 1 / (u * (1 - omega))
        self.relative = [
            [-1 / psi, (log - 1) / psi, self._ratio / z],
            [0, 0.5 / y, -0.5 / z],
            [0, 0.5 / y, 0.5 / z],
        ]
        self.absolute = [[-psi, (log - 2) * y, log * y], [0, y, y], [0, -z, z]]
        top = omega / (omega - 1) / w
        shadow = [height * jnp.log(top / height) + 1 / u, height, top]
        self._scale(s, dual, [[1, 0, 0], [0, jnp.sqrt(2 + 4 * self._ratio), 0], [0, 0, 2**0.5]], shadow)

    def cubic(self, d: Vector) -> jax.Array:
        p, q, n = d[2] + d[1], d[2] - d[1], 2 * d[1]
        square = self._ratio * n**2
        return _log_cubic(d[0], square, square * (p / 2 - n / 3)) - (p**3 + q**3) / 3

    def margin(self, v: Vector) -> jax.Array:
        return v[1] * jnp.log(v[2] / v[1]) - v[0]

    def from_dual(self, y: Vector) -> Vector:
        return [y[0] - y[1], -y[0], y[2]]


class Power(Nonsymmetric):
    """F = −log(r − z) − log(r + z) − β·log x − α·log y, with r = x^α·y^β and β = 1 − α (Chares, 2009).

    With p = Δx/x and q = Δy/y, the relative coordinates are that of r − |z|, p − q, and α·p + β·q.
    """

    positive = (0, 1)

    def __init__(self, s: jax.Array, dual: jax.Array, alpha: jax.Array) -> None:
        x, y, z = _entries(s)
        self._alpha, beta, sign = alpha, 1 - alpha, jnp.where(z < 0, -1, 1)
        r = self._mean(x, y)
        r, near, far = fuse((r, r - sign * z, r + sign * z))
        self._ratios = r / near, r / far
        self._of_far = [-near / far, 0, 2 * r / far]
        mean = [alpha / x, beta / y, 0]
        self.relative = [[r / near * mean[0], r / near * mean[1], -sign / near], [1 / x, -1 / y, 0], mean]
        self.absolute = [[0, beta * x, x], [0, -alpha * y, y], [-sign * near, 0, sign * r]]
        bend = jnp.sqrt(alpha * beta * (1 + sum(self._ratios)))
        root = _triangular([[1, 0, 0], [0, bend, 0], self._of_far, [0, beta - alpha, 1]])
        self._scale(s, dual, root, self._shadow_of(_entries(dual)))

    def _mean(self, x: jax.Array, y: jax.Array) -> jax.Array:
        alpha = self._alpha if x.ndim == 1 else self._alpha[None]
        return jnp.exp(alpha * jnp.log(x) + (1 - alpha) * jnp.log(y))

    def _shadow_of(self, y: Vector) -> Vector:
        """With ω = r²/z² − 1 at s̃, its equations come down to one that is nearly linear in ω."""
        (a, b, c), alpha, beta = self.from_dual(y), self._alpha, 1 - self._alpha
        eps = jnp.finfo(c.dtype).eps
        wanted = jnp.minimum((self._mean(a, b) / c) ** 2, 1 / eps**2) - 1

        def closer(omega: jax.Array) -> jax.Array:
            terms = (2 * w * jnp.log1p((1 + w) / (2 * w) * omega) for w in (alpha, beta))
            return omega * wanted / jnp.expm1(sum(terms) - jnp.log1p(omega))

        zeta = 1 / loops.repeat(closer, wanted / 2, SHADOW_STEPS)
        x, y_ = ((2 * w * zeta + 1 + w) / entry for w, entry in ((alpha, y[0]), (beta, y[1])))
        return [x, y_, -jnp.sign(c) * self._mean(x, y_) * jnp.sqrt(zeta / (1 + zeta))]

    def cubic(self, d: Vector) -> jax.Array:
        alpha, beta, n = self._alpha, 1 - self._alpha, d[1]
        p, q, square = d[2] + beta * n, d[2] - alpha * n, alpha * beta * n**2
        sides = zip((d[0], _dot(self._of_far, d)), self._ratios, strict=True)
        logs = [_log_cubic(c, k * square, k * square * (q / 2 + (2 - alpha) * n / 6)) for c, k in sides]
        return logs[0] + logs[1] - (beta * p**3 + alpha * q**3) / 3

    def margin(self, v: Vector) -> jax.Array:
        return self._mean(v[0], v[1]) - jnp.abs(v[2])

    def from_dual(self, y: Vector) -> Vector:
        return [y[0] / self._alpha, y[1] / (1 - self._alpha), y[2]]


def _triangular(rows: Sequence[Vector]) -> Matrix:
    """The Cholesky factor of the rows' Gram matrix."""
    gram: Matrix = [[sum(row[i] * row[j] for row in rows) for j in range(3)] for i in range(3)]
    root = []
    for k in range(3):
        root.append(_scaled(lax.rsqrt(gram[k][k]), [0] * k + list(gram[k][k:])))
        gram = [_less(row, entry, root[k]) for row, entry in zip(gram, root[k], strict=True)]
    return root
