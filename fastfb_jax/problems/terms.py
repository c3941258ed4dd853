"""A problem's functions, restated on flat vectors."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import platform
from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import PyTree, Struct, map_nodes, static
from fastfb_jax.compat.closures import Traced, holds_opaque
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom
from fastfb_jax.functions.base import Function, Set, atoms_of, holds_users, mask
from fastfb_jax.functions.box import Box
from fastfb_jax.functions.calculus import SeparableSum, Zero
from fastfb_jax.functions.complex import real_form
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.tree import Layout


class Origin(Set):
    """The set {0}, which stands for an absent g."""

    _ignores_parts: ClassVar[bool] = True

    separable = True

    def project(self, x: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, x)

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        return y, 0.0

    def _pattern(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return mask(x, True), mask(x, False)

    def _atoms(self, x: PyTree) -> list[Atom]:
        return atoms.intervals(x, lower=0.0, upper=0.0)


class Staged(Function):
    """A function with a user's code in it, staged so that what that closes over are leaves."""

    value: Traced | None
    resolvent: Traced | None
    entrywise: bool = static(default=False)
    gradient: Traced | None = None  # where the value alone does not give it
    # The function with blanks for the user's code. It answers all that needs no value or prox.
    skeleton: Function | None = None

    def __call__(self, x: PyTree) -> jax.Array:
        return jnp.zeros((), tree.common_dtype(x)) if self.value is None else self.value(x)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        assert self.resolvent is not None
        return self.resolvent(x, step)

    @property
    def separable(self) -> bool:
        return self.entrywise

    @property
    def _known(self) -> Any:
        return super() if self.skeleton is None else self.skeleton

    def _prox_pooled(self, x: PyTree, steps: PyTree) -> PyTree:
        return super()._prox_pooled(x, steps) if self.skeleton is None else self.prox(x, steps)

    def _pool(self, steps: PyTree) -> PyTree:
        return self._known._pool(steps)

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        return self._known._domain_support(y)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self._known._recession(d)

    def _pattern(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return self._known._pattern(x)

    def _atoms(self, x: PyTree) -> list[Atom]:
        return super()._atoms(x) if self.skeleton is None else atoms_of(self.skeleton, x)

    def _empty(self, x: PyTree = None) -> Any:
        return self._known._empty(x)


def _skeleton(function: Function) -> Function:
    if holds_opaque(map_nodes(Function, lambda _: None, function, below=True)):
        return Staged(None, None, function.separable)
    return map_nodes(Function, _skeleton, function, below=True)


def stage_map(
    name: str, function: Callable[..., PyTree], layout: Layout, dtype: Any, *rest: PyTree
) -> Traced:
    """Stage a map from the variable's space to itself, on `layout.real`."""

    def checked(x: PyTree, *rest: PyTree) -> PyTree:
        image = function(layout.from_real(x), *rest)
        if not layout.admits(Layout.of(image)):
            raise ValueError(f"{name} must return the shape it is given, {layout}, not {Layout.of(image)}.")
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), layout.to_real(image))

    return Traced(checked, layout.real.example(dtype), *rest)


def stage_value(name: str, function: Callable[[PyTree], Any], layout: Layout, dtype: Any) -> Traced:
    def checked(x: PyTree) -> jax.Array:
        value = function(x)
        if Layout.of(value) != Layout.of(0.0):
            raise ValueError(
                f"{name} must return a scalar that is real, but returns shape {Layout.of(value)}."
            )
        return jnp.asarray(value, dtype)

    return Traced(checked, layout.example(dtype))


class Term(Struct):
    """A function of a flat vector. Steps are vectors, equal within each block that `pool` ties together."""

    function: Function
    layout: Layout = static()  # as the user sees the vector; `function` takes `layout.real`

    @classmethod
    def proximable(cls, name: str, function: Function, layout: Layout, dtype: Any) -> "Term":
        function, real = real_form(function, layout, dtype), layout.real
        if not holds_opaque(function):
            return cls(tree.cast(function, dtype), layout)
        value = stage_value(name, function._penalty, real, dtype)
        prox = stage_map(f"{name}.prox", function._prox_pooled, real, dtype, real.example(dtype))
        return cls(
            Staged(value, prox, function.separable, skeleton=tree.cast(_skeleton(function), dtype)), layout
        )

    @classmethod
    def smooth(cls, name: str, function: Function, layout: Layout, dtype: Any) -> "Term":
        function, real = real_form(function, layout, dtype), layout.real
        if not holds_opaque(function):
            return cls(tree.cast(function, dtype), layout)
        value, example = stage_value(name, function, real, dtype), real.example(dtype)
        if not value.hides_traced_value:
            return cls(Staged(value, None), layout)
        # Applied now, the rule leaves what it closes over as leaves, which are batched and differentiated.
        gradient = stage_map(name, jax.grad(function), real, dtype)
        value, gradient = (Traced(staged.without_rules, example) for staged in (value, gradient))
        return cls(Staged(value, None, gradient=gradient), layout)

    @property
    def separable(self) -> bool:
        return self.function.separable or self.layout.size <= 1

    @property
    def is_finite(self) -> bool:
        """Whether it is known to constrain nothing."""
        return not self.layout.size or (self.function._finite and not holds_users(self.function))

    @property
    def unconstrained(self) -> np.ndarray:
        """The entries that lie in such blocks."""
        if type(self.function) is not SeparableSum or self.is_finite:
            return np.full(self.layout.size, self.is_finite)
        blocks = self.function._blocks()[0], self.function._split(self.layout.real.example(np.float32))
        return np.concatenate([Term(f, Layout.of(x)).unconstrained for f, x in zip(*blocks, strict=True)])

    @property
    def is_nonnegative(self) -> bool:
        return self.function._nonnegative and not holds_users(self.function)

    def prox_jacobian(self, x: jax.Array, steps: jax.Array) -> jax.Array:
        """The diagonal of the Jacobian of a separable prox."""
        return jax.jvp(lambda v: self.prox(v, steps), (x,), (varying(jnp.ones_like(x)),))[1]

    def atoms(self, dtype: Any) -> list[Atom]:
        example = jnp.zeros(self.layout.size, dtype)
        return atoms.merged(self._call(functools.partial(atoms_of, self.function), example), dtype)

    def _call(self, method: Callable[..., Any], *vectors: jax.Array) -> Any:
        with jax.default_matmul_precision(platform.full_precision()):
            return method(*map(self.layout.real.unflatten, vectors))

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(self._call(self.function, x), x.dtype)

    def gradient(self, x: jax.Array) -> jax.Array:
        staged = self.function.gradient if isinstance(self.function, Staged) else None
        return jax.grad(self.value)(x) if staged is None else self.layout.real.flatten(self._call(staged, x))

    def penalty(self, x: jax.Array) -> jax.Array:
        """The value, less the indicator of the domain."""
        return jnp.asarray(self._call(self.function._penalty, x), x.dtype)

    def prox(self, x: jax.Array, steps: Any) -> jax.Array:
        if not x.size:
            return x
        steps = jnp.broadcast_to(jnp.asarray(steps, x.dtype), x.shape)
        return self.layout.real.flatten(self._call(self.function._prox_pooled, x, steps)).astype(x.dtype)

    def pool(self, steps: jax.Array) -> jax.Array:
        return self.layout.real.flatten(self._call(self.function._pool, steps))

    def domain_support(self, y: jax.Array) -> tuple[jax.Array, Any]:
        y, value = self._call(self.function._domain_support, y)
        return self.layout.real.flatten(y), value

    def recession(self, d: jax.Array) -> tuple[jax.Array, Any]:
        d, slope = self._call(self.function._recession, d)
        return self.layout.real.flatten(d), slope

    def empty(self, dtype: Any) -> Any:
        return self._call(self.function._empty, jnp.zeros(self.layout.size, dtype))

    def pattern(self, dtype: Any) -> tuple[jax.Array, jax.Array]:
        """Which entries the term is known to fix, and which it is known to ignore."""
        fixed, ignored = self._call(self.function._pattern, jnp.zeros(self.layout.size, dtype))
        return self.layout.real.flatten(fixed), self.layout.real.flatten(ignored)

    def outline(self) -> "Term":
        """The term with its real parameters zeroed. It still pools steps, and a batch can share it."""
        return jax.tree.map(
            lambda leaf: jnp.zeros(jnp.shape(leaf), leaf.dtype) if tree.is_inexact(leaf) else leaf, self
        )


def joint_box(f: Term, g: Term, dtype: Any) -> Term | None:
    """f(x) + g(u) as one box, if both are boxes."""
    fixed = {Zero: Box(None, None), Origin: Box(0.0, 0.0)}
    boxes = [fixed.get(type(term.function), term.function) for term in (f, g)]
    if any(type(box) is not Box for box in boxes):
        return None

    def joined(name: str) -> jax.Array:
        parts = (
            term.layout.real.flatten(tree.spread(name, getattr(box, name), term.layout.real.unflatten(zeros)))
            for term, box in zip((f, g), boxes, strict=True)
            for zeros in [jnp.zeros(term.layout.size, dtype)]
        )
        return jnp.concatenate(list(parts))

    return Term(Box(joined("lower"), joined("upper")), Layout.vector(f.layout.size + g.layout.size))
