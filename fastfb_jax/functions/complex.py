"""Functions of complex arrays, restated on their real and imaginary parts.

The inner product is Re⟨a, b⟩. A complex array becomes the real vector of its pairs; see `Layout.real`.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.struct import PyTree, static
from fastfb_jax.compat.closures import Opaque
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.functions.balls import L1Ball, L2Ball, LInfBall
from fastfb_jax.functions.base import Function, is_users
from fastfb_jax.functions.calculus import ProxMap, Scaled, SeparableSum, Shifted, Tilted, ValueMap, Wrapper
from fastfb_jax.functions.common import polar
from fastfb_jax.functions.conjugate import Conjugate
from fastfb_jax.functions.distance import Distance
from fastfb_jax.functions.entrywise import ElasticNet, Huber, SquaredL2
from fastfb_jax.functions.l1 import L1
from fastfb_jax.functions.linear import Linear
from fastfb_jax.functions.log_det import LogDet
from fastfb_jax.functions.norms import L2, GroupLasso, LInf
from fastfb_jax.functions.spectral import NuclearNorm, PSDCone
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.tree import Layout

_OF_MODULI = L1 | L2 | LInf | GroupLasso | SquaredL2 | ElasticNet | Huber | L1Ball | L2Ball | LInfBall


def real_form(function: Function, layout: Layout, dtype: Any) -> Function:
    """The function of `layout.real` that has the same values."""
    if not layout.is_complex or function._ignores_parts:
        return function
    core, example = _core(function), layout.example(dtype)
    inner = functools.partial(real_form, layout=layout, dtype=dtype)

    def pairs(name: str) -> dict[str, PyTree]:
        return {name: layout.to_real(tree.spread(name, getattr(function, name), example))}

    if is_users(function) or function._takes_complex:
        return _Direct(Opaque(function), layout)
    if not is_users(core) and isinstance(core, _OF_MODULI) and not getattr(core, "nonnegative", False):
        return _OfModuli(function, layout)
    if not is_users(core) and isinstance(core, NuclearNorm | PSDCone | LogDet):
        return _Embedded(function, layout)
    if isinstance(function, Scaled | Conjugate):
        return function.replace(function=inner(function.function))
    if isinstance(function, Shifted | Tilted):
        parameter = "centre" if isinstance(function, Shifted) else "slope"
        return function.replace(function=inner(function.function), **pairs(parameter))
    if isinstance(function, Linear):
        return function.replace(**pairs("c"))
    if isinstance(function, Distance) and function.axis is None:
        return function.replace(to=inner(function.to))
    if isinstance(function, SeparableSum):
        blocks = zip(function._blocks()[0], function._split(example), strict=True)
        return function.replace(
            functions=function._join(real_form(f, Layout.of(x), dtype) for f, x in blocks)
        )
    raise TypeError(
        f"This {type(function).__name__} is defined for real numbers, but its argument is {layout}. "
        "For a real variable, pass a real x0. For a real Ax, let A return the real part."
    )


def accept_complex(classes: Iterable[type]) -> None:
    """Let these functions take complex arrays, which JAX would order without complaint in their real code."""
    for cls in {base for given in classes for base in given.__mro__ if issubclass(base, Function)} - {
        Function
    }:
        if not cls._takes_complex:
            for name in {"__call__", "prox", "project"} & vars(cls).keys():
                setattr(cls, name, _also_complex(vars(cls)[name]))


def _also_complex(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def checked(self: Function, x: PyTree, *args: Any, **kwargs: Any) -> Any:
        if self._takes_complex or not tree.holds_complex(x):
            return method(self, x, *args, **kwargs)
        return _call(self, method.__name__, x, *args, **kwargs)

    return checked


def _core(function: Function) -> Function:
    """The function inside those that keep its symmetries."""
    return _core(function.function) if type(function) in (Scaled, Conjugate) else function  # type: ignore[attr-defined]


def _call(function: Function, name: str, x: PyTree, step: PyTree = 1.0) -> Any:
    """The value, the prox or the projection of a function of the library, at a complex x."""
    # A user's subclass gets here through `super()`, and must not be entered again.
    own: Any = object.__new__(next(c for c in type(function).__mro__ if not is_users(c)))
    vars(own).update(vars(function))
    layout = Layout.of(x)
    real = real_form(own, layout, tree.common_dtype(x))
    if name == "__call__":
        return real(layout.to_real(x))
    if Layout.of(step) != Layout.of(0.0):
        step = _Pairs(layout).doubled(jax.tree.map(jnp.real, tree.spread("step", step, x)))
    return layout.from_real(real.prox(layout.to_real(x), step))


class _Pairs:
    """Between pytrees shaped like the complex variable, and like its pairs. Real leaves pass unchanged."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def part(self, pairs: PyTree, which: int) -> PyTree:
        return self.layout.map_complex(lambda shape, v: v[which::2].reshape(shape), pairs)

    def doubled(self, values: PyTree) -> PyTree:
        return self.layout.map_complex(lambda _, v: jnp.repeat(v.ravel(), 2), values)

    def step(self, step: PyTree) -> PyTree:
        return step if Layout.of(step) == Layout.of(0.0) else self.part(step, 0)

    def pooled(self, steps: PyTree, function: Function) -> PyTree:
        means = jax.tree.map(lambda a, b: jnp.sqrt(a) * jnp.sqrt(b), self.part(steps, 0), self.part(steps, 1))
        return self.doubled(function._pool(means))


class _Direct(Function):
    """A function whose own code takes complex arrays."""

    wrapped: Opaque
    layout: Layout = static()

    def _real(self, value: Any) -> jax.Array:
        if jnp.iscomplexobj(value):
            raise TypeError("A function's value must be real, but is complex. Return its real part.")
        return value

    def __call__(self, x: PyTree) -> jax.Array:
        return self._real(self.wrapped(self.layout.from_real(x)))

    def _penalty(self, x: PyTree) -> jax.Array:
        return self._real(self.wrapped.value._penalty(self.layout.from_real(x)))

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self.layout.to_real(self.wrapped.value.prox(self.layout.from_real(x), step))


class _Restated(Wrapper):
    layout: Layout = static()

    separable = False

    def _variable(self) -> None:
        return None

    def _empty(self, x: PyTree = None) -> Any:
        return self.function._empty()

    def _pool(self, steps: PyTree) -> PyTree:
        return _Pairs(self.layout).pooled(steps, self.function)


class _OfModuli(_Restated):
    """φ(|x|), for a φ that is even in each entry. Its prox keeps the phases.

    A zero has no phase. To second order φ depends there on the two parts as it does on a real entry, so each
    takes the place of the modulus in turn.
    """

    def _moduli(self, x: PyTree, part: int | None = None) -> PyTree:
        def modulus(shape: tuple[int, ...], v: jax.Array) -> jax.Array:
            length = polar(v.reshape(-1, 2), -1)[0][:, 0]
            return (length if part is None else jnp.where(length == 0, v[part::2], length)).reshape(shape)

        return self.layout.map_complex(modulus, x)

    def _with_phases(self, moduli: PyTree, x: PyTree, at_zero: tuple[PyTree, PyTree]) -> PyTree:
        def turned(_: Any, modulus: jax.Array, v: jax.Array, *parts: jax.Array) -> jax.Array:
            length, direction = polar(v.reshape(-1, 2), -1)
            beside = jnp.stack([part.ravel() for part in parts], -1)
            return jnp.where(length == 0, beside, modulus.reshape(-1, 1) * direction).ravel()

        return self.layout.map_complex(turned, moduli, x, *at_zero)

    def _value(self, inner: ValueMap, x: PyTree) -> jax.Array:
        first, second, neither = (inner(self._moduli(x, part)) for part in (0, 1, None))
        return first + jnp.where(jnp.isfinite(first), second - neither, 0)

    def _prox(self, inner: ProxMap, x: PyTree, step: PyTree) -> PyTree:
        step = _Pairs(self.layout).step(step)
        first, second = (inner(self._moduli(x, part), step) for part in (0, 1))
        moduli = first
        if not self.function.separable:
            moduli = jax.tree.map(lambda a, b, c: a + (b - c), first, second, inner(self._moduli(x), step))
        return self._with_phases(moduli, x, (first, second))

    def _bound(self, inner: Callable[[PyTree], tuple[PyTree, Any]], v: PyTree) -> tuple[PyTree, Any]:
        moduli, bound = inner(self._moduli(v))
        return self._with_phases(moduli, v, (moduli, moduli)), bound

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        return self._bound(self.function._domain_support, y)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self._bound(self.function._recession, d)

    @property
    def _sparse(self) -> bool:
        return self.function._sparse and not isinstance(_core(self.function), LInfBall)

    def _atoms(self, x: PyTree) -> list[Atom]:
        """An interval about zero becomes a disc."""
        if not all(self.layout.is_complex):
            return super()._atoms(x)

        def paired(atom: Atom) -> Atom:
            entries = (2 * atom.entries[..., None] + np.arange(2)).reshape(len(atom.entries), -1)
            if atom.kind not in (Kind.INTERVAL, Kind.BALL):
                return Atom(Kind.UNKNOWN, entries)
            return Atom(
                Kind.BALL, entries, upper=atom.upper, curvature=atom.curvature, conjugate=atom.conjugate
            )

        return [paired(atom) for atom in self.function._atoms(self._moduli(x))]


class _Embedded(_Restated):
    """A function of the spectrum of A + iB. The real [[A, −B], [B, A]] has each of its values twice."""

    def _embed(self, x: PyTree) -> jax.Array:
        if len(self.layout.shapes) > 1 or len(self.layout.shapes[0]) < 2:
            name = type(_core(self.function)).__name__
            raise ValueError(
                f"{name} needs x to be one array with 2 or more axes, but its shape is {self.layout}."
            )
        real, imaginary = (_Pairs(self.layout).part(x, which) for which in (0, 1))
        return jnp.block([[real, -imaginary], [imaginary, real]])

    def _extract(self, matrix: jax.Array) -> PyTree:
        (a, b), (c, d) = (jnp.split(half, 2, -1) for half in jnp.split(matrix, 2, -2))
        return jnp.stack([a + d, c - b], -1).ravel() / 2

    def _value(self, inner: ValueMap, x: PyTree) -> jax.Array:
        return inner(self._embed(x)) / 2

    def _prox(self, inner: ProxMap, x: PyTree, step: PyTree) -> PyTree:
        matrix, step = self._embed(x), _Pairs(self.layout).step(step)
        return self._extract(inner(matrix, jnp.tile(step, (2, 2)) if np.ndim(step) else step))

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        y, support = self.function._domain_support(self._embed(y))
        return self._extract(y), support / 2

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        d, slope = self.function._recession(self._embed(d))
        return self._extract(d), slope / 2

    def _atoms(self, x: PyTree) -> list[Atom]:
        return [Atom(Kind.UNKNOWN, np.arange(x.size).reshape(-1, 2 * math.prod(self.layout.shapes[0][-2:])))]
