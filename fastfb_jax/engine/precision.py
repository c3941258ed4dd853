"""The arithmetic of a solve, which need not be the data's, and the conversions to it and back."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base import settings
from fastfb_jax.base.checks import is_traced
from fastfb_jax.base.struct import PyTree, Struct, instances
from fastfb_jax.compat import restaging, x64
from fastfb_jax.compat.closures import Traced
from fastfb_jax.engine.newton.system import can_factorise
from fastfb_jax.functions.base import Function, is_users
from fastfb_jax.functions.retyped import retyped
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.operators import MatrixFree
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.problems.terms import Term
from fastfb_jax.splittings.admm import ADMM
from fastfb_jax.splittings.base import Splitting

# With no more numbers than this, a step's time is overhead, and float64 costs nothing.
SMALL_DATA = 2**16

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def check_precision(precision: Any) -> None:
    if not (precision is None or (isinstance(precision, str) and precision in ("float32", "float64"))):
        raise ValueError(f'precision must be None, "float32" or "float64", but is {precision!r}.')


class Extended(Struct):
    """A tree that keeps its digits between two computations, as `high + low` where the program is float32.

    A part of `low` may be `None`.
    """

    high: PyTree
    low: PyTree | None = None


class Arithmetic(NamedTuple):
    data: Any
    inner: Any
    chosen: bool  # by the solver, and not by the user

    @property
    def widens(self) -> bool:
        return self.inner.itemsize > self.data.itemsize

    def run(self, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """`function(*args)` in the inner dtype, with results in the data's."""
        if self.inner == self.data:
            return function(*args)
        if not self.widens:
            return converted(function(*converted(args, DOUBLE, SINGLE)), SINGLE, DOUBLE)
        # A TPU has no float64, short of emulating it.
        on_tpu = functools.partial(_in_dtype, function, SINGLE) if self.chosen else None
        return x64.call(functools.partial(_in_dtype, function, DOUBLE), on_tpu, *args)

    def entered(self, node: PyTree) -> PyTree:
        """In the inner dtype, for which x64 must be on."""
        if not (_is_extended(node) and self.widens):
            return converted(node, self.data, self.inner)
        high, low = converted((node.high, node.low), self.data, self.inner)
        return Extended(jax.tree.map(_sum, low, high, is_leaf=lambda node: node is None))

    def split(self, exact: PyTree) -> Extended:
        """As the sum of two trees in the data's dtype."""
        low = jax.tree.map(lambda v: _remainder(v) if tree.is_floating(v) else v, exact)
        return Extended(*converted((jax.tree.map(rounded, exact), low), self.inner, self.data))


def is_large_and_matrix_free(form: Form, splitting: Splitting, polish: bool) -> bool:
    if isinstance(splitting, ADMM) or (polish and can_factorise(form)):
        return False
    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(form))
    return size > SMALL_DATA or sum(form.K.shape) > settings.MAX_DENSE_JACOBIAN


def follows_the_arithmetic(form: Form) -> bool:
    """Whether no function of the user's calls out to code that has one dtype only."""
    return all(function.follows_its_arguments for function in _users_code(form))


def is_self_contained(form: Form, method: Any = None) -> bool:
    """Whether the user's code has no effect, and holds no traced value but the leaves of the form."""
    leaves = set(map(id, jax.tree.leaves(form)))
    staged = _users_code(form)
    hidden = [c for function in staged for c in function.constants if id(c) not in leaves]
    # Only a class inside a function can close over anything.
    local = "<locals>" in type(method).__qualname__
    return not (local or is_traced(hidden) or any(f.hides_traced_value or f.has_effects for f in staged))


def _users_code(form: Form) -> list[Traced]:
    staged = instances(Traced, form)
    for term, method in ((form.f, _prox), (form.g, _prox), (form.smooth, Term.value)):
        if term is not None and any(map(is_users, instances(Function, term))):
            staged.append(Traced(functools.partial(method, term), jnp.zeros(term.layout.size, form.dtype)))
    return staged


def _prox(term: Term, x: jax.Array) -> jax.Array:
    return term.prox(x, 1.0)


def _in_dtype(function: Callable[..., PyTree], dtype: Any, *args: PyTree) -> PyTree:
    """float32 in and out, and `dtype` between."""
    arithmetic = Arithmetic(SINGLE, dtype, False)

    def left(node: Any) -> Any:
        return arithmetic.split(node.high) if _is_extended(node) else converted(node, dtype, SINGLE)

    return jax.tree.map(left, function(*map(arithmetic.entered, args)), is_leaf=_is_extended)


def _sum(low: Any, high: Any) -> Any:
    return high + low if low is not None and tree.is_floating(high) else high


def _is_extended(node: Any) -> bool:
    return isinstance(node, Extended)


def rounded(value: jax.Array) -> jax.Array:
    """The nearest float32, in the same dtype. A compiler may drop a conversion there and back."""
    return lax.reduce_precision(value, 8, 23) if value.dtype == DOUBLE else value


def _remainder(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(rounded(value)), value - rounded(value), 0)


def converted(root: PyTree, old: Any, new: Any) -> PyTree:
    """Convert the leaves of one dtype, and the nodes that record it. An `Extended` tree is left as it is."""
    change = restaging.Change(restaging.float_types(old, new), unsharded=False, x64=False)

    def is_special(node: Any) -> bool:
        return node is not root and isinstance(node, Structure | MatrixFree | Term | Extended)

    if old == new or _is_extended(root):
        return root
    result = jax.tree.map(
        lambda node: converted(node, old, new) if is_special(node) else change.convert(node),
        root,
        is_leaf=is_special,
    )
    if isinstance(root, Structure):
        return result.replace(dtype=new, given_dtype=old)
    if isinstance(root, Term):
        return result.replace(function=retyped(result.function, old))
    return result.replace(dtype=new) if isinstance(root, MatrixFree) else result
