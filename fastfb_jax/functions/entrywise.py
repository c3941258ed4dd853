"""Penalties and losses that are sums over single entries."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_real_tree, as_weight, require
from fastfb_jax.base.struct import PyTree
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom
from fastfb_jax.functions.base import Function, shaped_parameter
from fastfb_jax.functions.box import clip
from fastfb_jax.functions.common import are_weights, everywhere, floating, magnitude
from fastfb_jax.functions.l1 import soft_threshold
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero


class Entrywise(Function):
    """A sum over entries. Each field is a scalar, or arrays shaped like the variable.

    `_term` and `_shrink` see one array at a time, with the fields broadcast to its shape.
    """

    separable = True

    def _term(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _shrink(self, x: jax.Array, step: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _parameters(self) -> dict[str, PyTree]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _map(self, function: Callable[..., jax.Array], x: PyTree, *others: PyTree) -> PyTree:
        def apply(x: jax.Array, parameters: dict[str, jax.Array], *others: jax.Array) -> jax.Array:
            return function(self.replace(**parameters), floating(x), *others)

        spread = {name: tree.spread(name, value, x) for name, value in self._parameters().items()}
        by_leaf = jax.tree.map(lambda *values: dict(zip(spread, values, strict=True)), *spread.values())
        return jax.tree.map(apply, x, by_leaf, *others)

    def _intervals(self, x: PyTree, conjugate: bool, **formulas: Callable[[Any], jax.Array]) -> list[Atom]:
        found = {name: self._map(lambda f, _, g=g: g(f), x) for name, g in formulas.items()}
        return atoms.intervals(x, conjugate, **found)

    def __call__(self, x: PyTree) -> jax.Array:
        return self._penalty(x)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self._map(type(self)._shrink, x, tree.spread("step", step, x))

    def _variable(self) -> PyTree | None:
        return shaped_parameter(*self._parameters().values())

    def _penalty(self, x: PyTree) -> jax.Array:
        return tree.total(self._map(type(self)._term, x))

    def _admissible(self) -> Any:
        return are_weights(self._parameters())


class _Loss(Entrywise):
    _finite = _nonnegative = True


class SquaredL2(_Loss):
    """½·Σ weightᵢ·xᵢ².

    Example:
        >>> print(fb.SquaredL2(3.0).prox(jnp.array([4.0, -8.0]), 1.0))
        [ 1. -2.]
    """

    weight: PyTree

    _smooth = True

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = as_weight("weight", weight)

    def _term(self, x: jax.Array) -> jax.Array:
        return self.weight / 2 * x * x

    def _shrink(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return x / (1 + step * self.weight)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self._map(lambda f, d: jnp.where(f.weight == 0, d, 0), d), 0.0

    def _atoms(self, x: PyTree) -> list[Atom]:
        return self._intervals(x, False, curvature=lambda f: f.weight)


class ElasticNet(_Loss):
    """Σ l1ᵢ·|xᵢ| + ½·l2ᵢ·xᵢ².

    Example:
        >>> print(fb.ElasticNet(1.0, 1.0).prox(jnp.array([5.0, 0.5]), 1.0))
        [2. 0.]
    """

    l1: PyTree
    l2: PyTree

    _sparse = True

    def __init__(self, l1: PyTree = 1.0, l2: PyTree = 1.0) -> None:
        self.l1 = as_weight("l1", l1)
        self.l2 = as_weight("l2", l2)

    def _term(self, x: jax.Array) -> jax.Array:
        return self.l1 * magnitude(x) + self.l2 / 2 * x * x

    def _shrink(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return soft_threshold(x, step * self.l1) / (1 + step * self.l2)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        d = self._map(lambda f, d: jnp.where(f.l2 == 0, d, 0), d)
        return d, self._penalty(d)

    def _atoms(self, x: PyTree) -> list[Atom]:
        found = self._intervals(x, False, price=lambda f: f.l1, curvature=lambda f: f.l2)
        return [atom._replace(lower=0.0, upper=0.0) for atom in found]


class Huber(_Loss):
    """Σ weightᵢ·H(xᵢ), where H(t) is ½·t² for |t| ≤ delta and delta·(|t| − ½·delta) beyond.

    Example:
        >>> print(fb.Huber(1.0)(jnp.array([0.5, 3.0])))
        2.625
    """

    delta: PyTree
    weight: PyTree

    _smooth = True

    def __init__(self, delta: PyTree = 1.0, *, weight: PyTree = 1.0) -> None:
        self.delta = as_weight("delta", delta)
        self.weight = as_weight("weight", weight)

    def _term(self, x: jax.Array) -> jax.Array:
        slope = clip(x, -self.delta, self.delta)
        return self.weight * slope * (x - slope / 2)

    def _shrink(self, x: jax.Array, step: jax.Array) -> jax.Array:
        step = step * self.weight
        inner = x / (1 + step)
        return jnp.where(jnp.abs(inner) < self.delta, inner, soft_threshold(x, step * self.delta))

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return d, tree.total(self._map(lambda f, d: f.weight * f.delta * jnp.abs(d), d))

    def _atoms(self, x: PyTree) -> list[Atom]:
        return self._intervals(
            x,
            True,
            lower=lambda f: -f.weight * f.delta,
            upper=lambda f: f.weight * f.delta,
            curvature=lambda f: 1 / nonzero(f.weight),
        )


def _toward_kink(x: jax.Array, kink: float, left: Any, right: Any) -> jax.Array:
    """The unit-step prox of a function whose slope is `left` before the kink and `right` after."""
    return jnp.where(x - left <= kink, x - left, jnp.where(x - right < kink, kink, x - right))


class Hinge(_Loss):
    """Σ weightᵢ·max(0, 1 − xᵢ), the loss of a support vector machine with margins x.

    Example:
        >>> print(fb.Hinge().prox(jnp.array([-1.0, 0.75, 2.0]), 0.5))
        [-0.5  1.   2. ]
    """

    weight: PyTree

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = as_weight("weight", weight)

    def _term(self, x: jax.Array) -> jax.Array:
        return self.weight * jnp.where(x >= 1, 0, 1 - x)

    def _shrink(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return _toward_kink(x, 1, -step * self.weight, 0)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return d, tree.total(self._map(lambda f, d: f.weight * jnp.maximum(-d, 0), d))

    def _atoms(self, x: PyTree) -> list[Atom]:
        found = self._intervals(x, True, lower=lambda f: -f.weight)
        return [atom._replace(upper=0.0, centre=1.0) for atom in found]


class Quantile(_Loss):
    """The pinball loss Σ weightᵢ·max(level·xᵢ, (level − 1)·xᵢ), for a level in [0, 1].

    With x = observed − predicted, it is least where the prediction is that quantile.

    Example:
        >>> print(fb.Quantile(0.75)(jnp.array([-4.0, 4.0])))
        4.0
    """

    level: PyTree
    weight: PyTree

    def __init__(self, level: PyTree = 0.5, *, weight: PyTree = 1.0) -> None:
        self.level = as_real_tree("level", level)
        require("level", self.level, lambda v: ~((v < 0) | (v > 1)), "between 0 and 1")
        self.weight = as_weight("weight", weight)

    def _term(self, x: jax.Array) -> jax.Array:
        return self.weight * x * jnp.where(x < 0, self.level - 1, self.level)

    def _shrink(self, x: jax.Array, step: jax.Array) -> jax.Array:
        step = step * self.weight
        return _toward_kink(x, 0, step * (self.level - 1), step * self.level)

    def _atoms(self, x: PyTree) -> list[Atom]:
        return self._intervals(
            x, True, lower=lambda f: f.weight * (f.level - 1), upper=lambda f: f.weight * f.level
        )

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return d, self._penalty(d)

    def _admissible(self) -> Any:
        return super()._admissible() & everywhere(lambda level: level <= 1, self.level)
