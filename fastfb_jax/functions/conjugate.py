"""The convex conjugate, and the values of the conjugates that have a closed form."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base.loops import select, varying
from fastfb_jax.base.struct import PyTree
from fastfb_jax.functions.affine import AffineSet, HalfSpace, Hyperplane
from fastfb_jax.functions.atoms import Atom
from fastfb_jax.functions.balls import L1Ball, L2Ball, LInfBall
from fastfb_jax.functions.base import Function, as_proximable, atoms_of, indicator
from fastfb_jax.functions.box import Box
from fastfb_jax.functions.calculus import ProxMap, Scaled, SeparableSum, Shifted, Tilted, Wrapper, Zero
from fastfb_jax.functions.common import flatten, like, unflatten
from fastfb_jax.functions.cones import Cone
from fastfb_jax.functions.custom import Prox
from fastfb_jax.functions.distance import Distance
from fastfb_jax.functions.entrywise import ElasticNet, Hinge, Huber, Quantile, SquaredL2
from fastfb_jax.functions.l1 import L1, soft_threshold
from fastfb_jax.functions.linear import Linear
from fastfb_jax.functions.log_det import LogDet
from fastfb_jax.functions.logarithmic import LogBarrier, NegativeEntropy, finite_log
from fastfb_jax.functions.norms import L2, Norm
from fastfb_jax.functions.simplex import CappedSimplex, Simplex
from fastfb_jax.functions.spectral import squares, symmetric
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero

# A value in two parts: one that is finite near the domain, and zero inside it or infinity outside.
Parts = tuple[jax.Array, jax.Array]


class Conjugate(Wrapper):
    """f*(y) = sup ⟨y, x⟩ − f(x) over x. The conjugate of a set is its support function.

    The prox follows from Moreau's identity. The value has a closed form for the built-in penalties and
    sets. For any other function it is found by proximal steps, and is NaN if they do not settle.

    Example:
        >>> largest = fb.Conjugate(fb.Simplex())
        >>> print(largest(jnp.array([1.0, 3.0])), largest.prox(jnp.array([1.0, 3.0]), 1.0))
        3.0 [1. 2.]
    """

    _smooth = False

    def __init__(self, function: Any) -> None:
        self.function = as_proximable("function", function)

    def __call__(self, x: PyTree) -> jax.Array:
        return jnp.add(*_conjugate(self.function, x))

    def _penalty(self, x: PyTree) -> jax.Array:
        return _conjugate(self.function, x)[0]

    def _prox(self, inner: ProxMap, x: PyTree, step: PyTree) -> PyTree:
        steps, vector = tree.spread("step", step, x), flatten(x)
        x = jax.tree.map(jnp.divide, x, steps)
        # Subtracting before scaling back keeps zeros exact.
        rest = tree.subtract(x, inner(x, jax.tree.map(lambda step: 1 / like(step, vector), step)))
        return jax.tree.map(jnp.multiply, steps, rest)

    # The recession function of either of a conjugate pair is the support function of the other's domain.

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        return self.function._recession(y)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self.function._domain_support(d)

    def _atoms(self, x: PyTree) -> list[Atom]:
        return [atom.conjugated() for atom in atoms_of(self.function, x)]

    def _empty(self, x: PyTree = None) -> Any:
        return False

    def _admissible(self) -> Any:
        return jnp.logical_not(self.function._empty())


@functools.singledispatch
def _conjugate(f: Function, y: PyTree) -> Parts:
    """Maximise ⟨y, x⟩ − f(x) by proximal steps of growing length."""
    target = flatten(y)
    eps = jnp.finfo(target.dtype).eps

    def climb(state: tuple[jax.Array, jax.Array], step: jax.Array) -> tuple[Any, None]:
        x, miss = state
        new = flatten(f.prox(unflatten(x + step * target, y), step))
        # (x − new)/step + y is a subgradient at `new`, so this measures how far y is from being one.
        new_miss = jax.lax.stop_gradient(tree.largest(new - x) / step)
        settled = miss <= eps**0.75 * tree.largest(target)
        return select(settled | ~(new_miss < miss), state, (new, new_miss)), None

    steps = like(10.0 ** jnp.arange(-1, jnp.finfo(target.dtype).precision + 1), target)
    (x, miss), _ = jax.lax.scan(climb, varying((jnp.zeros_like(target), like(jnp.inf, target))), steps)
    value = jnp.sum(target * x) - f._penalty(unflatten(x, y))
    known = miss <= eps**0.5 * jnp.where(jnp.any(target), tree.largest(target), eps**0.5)
    return jnp.where(known, value, jnp.nan), jnp.zeros_like(value)


@_conjugate.register
def _(f: Norm | L1 | Quantile | Zero | Cone, y: PyTree) -> Parts:
    # A positively homogeneous function has an indicator for its conjugate.
    return Zero()(y), indicator(f.prox(y, 1.0), y)


@_conjugate.register(Box | Simplex | CappedSimplex | L1Ball | L2Ball | LInfBall)
@_conjugate.register(Hyperplane | HalfSpace | AffineSet)
def _(f: Function, y: PyTree) -> Parts:
    # These sets bound their support function exactly.
    nearest, support = f._domain_support(y)
    return like(support, flatten(y)), indicator(tree.subtract(y, nearest), y)


def _quadratic(y: PyTree, excess: PyTree, curvature: PyTree) -> Parts:
    """Σ excess² / (2·curvature), where zero curvature allows no excess."""
    terms = jax.tree.map(lambda e, c: jnp.where(c == 0, 0, e * e / (2 * nonzero(c))), excess, curvature)
    return tree.total(terms), indicator(
        jax.tree.map(lambda e, c: jnp.where(c == 0, e, 0), excess, curvature), y
    )


@_conjugate.register
def _(f: SquaredL2, y: PyTree) -> Parts:
    return _quadratic(y, y, tree.spread("weight", f.weight, y))


@_conjugate.register
def _(f: ElasticNet, y: PyTree) -> Parts:
    return _quadratic(y, f._map(lambda f, y: soft_threshold(y, f.l1), y), tree.spread("l2", f.l2, y))


@_conjugate.register
def _(f: Huber, y: PyTree) -> Parts:
    gap = f._map(lambda f, y: soft_threshold(y, f.weight * f.delta), y)
    return _quadratic(y, y, tree.spread("weight", f.weight, y))[0], indicator(gap, y)


@_conjugate.register
def _(f: Hinge, y: PyTree) -> Parts:
    return tree.total(y), indicator(f._map(lambda f, y: y - jnp.clip(y, -f.weight, 0), y), y)


@_conjugate.register
def _(f: NegativeEntropy, y: PyTree) -> Parts:
    return tree.total(f._map(lambda f, y: f.weight * jnp.exp(y / f.weight - 1), y)), Zero()(y)


@_conjugate.register
def _(f: LogBarrier, y: PyTree) -> Parts:
    value = tree.total(f._map(lambda f, y: -f.weight * (1 + finite_log(-y / f.weight)), y))
    return value, jnp.where(jnp.any(flatten(y) >= 0), jnp.inf, jnp.zeros_like(value))


@_conjugate.register
def _(f: LogDet, y: PyTree) -> Parts:
    # The domain is symmetric, so the skew part of y is free.
    x = -symmetric(squares(f, y)) / like(f.weight, flatten(y))
    value = f._penalty(x) - like(f.weight, x) * (x.size // x.shape[-1])
    return value, jnp.where(jnp.isinf(f(x)), jnp.inf, jnp.zeros_like(value))


@_conjugate.register
def _(f: Linear, y: PyTree) -> Parts:
    return _conjugate(f._tilted(y), y)


@_conjugate.register
def _(f: Distance, y: PyTree) -> Parts:
    if f.axis is not None:
        return f._over_slices(_conjugate, y)
    support, wall = _conjugate(f.to, y)
    return support, wall + _conjugate(L2(f.weight), y)[1]


@_conjugate.register
def _(f: Scaled, y: PyTree) -> Parts:
    value, wall = _conjugate(f.function, tree.combine((1 / f.weight, y)))
    return like(f.weight, value) * value, wall


@_conjugate.register
def _(f: Shifted, y: PyTree) -> Parts:
    value, wall = _conjugate(f.function, y)
    return value + tree.inner(f._centre(y), y), wall


@_conjugate.register
def _(f: Tilted, y: PyTree) -> Parts:
    return _conjugate(f.function, tree.subtract(y, f._slope(y)))


@_conjugate.register
def _(f: SeparableSum, y: PyTree) -> Parts:
    values, walls = zip(*f._each(_conjugate, y), strict=True)
    return tree.total(values), tree.total(walls)


@_conjugate.register
def _(f: Conjugate, y: PyTree) -> Parts:
    value = f.function(y)
    return f.function._penalty(y), jnp.where(jnp.isfinite(value), 0, value)


@_conjugate.register
def _(f: Prox, y: PyTree) -> Parts:
    return (f._penalty(y), f(y)) if f.value is None else _conjugate.dispatch(Function)(f, y)
