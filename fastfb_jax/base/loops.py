"""Control flow whose carried values keep one type, under `shard_map` too."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from fastfb_jax.base import platform
from fastfb_jax.base.struct import PyTree, Struct, leaves_and_structure
from fastfb_jax.compat.tracing import varying_axes_of

Carry = TypeVar("Carry")


class Typed(Struct):
    """A node that holds a program staged for the exact types of its leaves, so `varying` leaves it alone."""


def manual_axes() -> tuple[Any, ...]:
    """The axes of an enclosing `shard_map`."""
    return jax.sharding.get_abstract_mesh().manual_axes


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which some leaf differs between devices."""
    return frozenset().union(*(varying_axes_of(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def _mark(leaf: Any, axes: Any) -> Any:
    missing = tuple(axis for axis in manual_axes() if axis in axes and axis not in varying_axes(leaf))
    return lax.pcast(leaf, missing, to="varying") if missing else leaf


def varying_as(leaf: Any, aval: Any) -> Any:
    """Mark a leaf as differing between devices wherever a type does."""
    return _mark(leaf, varying_axes_of(aval))


def varying(tree: Carry) -> Carry:
    """Mark every leaf as differing between the devices of an enclosing `shard_map`.

    A loop that starts from a constant and adds per-device data is otherwise a type error.
    """
    axes = manual_axes()

    def mark(node: Any) -> Any:
        return node if isinstance(node, Typed) else _mark(node, axes)

    return jax.tree.map(mark, tree, is_leaf=lambda node: isinstance(node, Typed)) if axes else tree


def varying_only_as(inputs: PyTree, result: Carry) -> Carry:
    """Undo `varying` along the axes where no input differs, so that `out_specs` may leave those out."""
    if not manual_axes():
        return result
    needed = varying_axes(inputs)

    def unmark(leaf: Any) -> Any:
        spare = tuple(axis for axis in manual_axes() if axis in varying_axes(leaf) - needed)
        return lax.psum(jnp.where(lax.axis_index(spare) == 0, leaf, 0), spare) if spare else leaf

    return jax.tree.map(unmark, result)


def while_loop(proceed: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry) -> Carry:
    return lax.while_loop(proceed, lambda carry: varying(body(carry)), varying(start))


def scan(body: Callable[[Carry], tuple[Carry, PyTree]], start: Carry, length: int) -> tuple[Carry, PyTree]:
    def step(carry: Carry, _: None) -> tuple[Carry, PyTree]:
        carry, record = body(carry)
        return varying(carry), record

    return lax.scan(step, varying(start), length=length)


def repeat(body: Callable[[Carry], Carry], start: Carry, times: int) -> Carry:
    """A result that `body` returns twice is read from one place, so that the loop need not copy it."""
    places: list[int] = []

    def step(carry: Carry) -> tuple[Carry, None]:
        carry, first = body(carry), dict[int, int]()
        places[:] = [first.setdefault(id(leaf), at) for at, leaf in enumerate(jax.tree.leaves(carry))]
        return carry, None

    if not times:
        return start
    leaves, treedef = leaves_and_structure(scan(step, start, times)[0])
    return treedef.unflatten(leaves[at] for at in places)


def when(condition: Any, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply a costly update if `condition` holds.

    Under `vmap` it is skipped when no instance needs it, where a plain `lax.cond` would always pay for it.
    """
    condition = jnp.asarray(condition)

    def updated() -> Carry:
        return _select_if_batched(*varying((condition, update(carry), carry)))

    branch = across_batch(jnp.max, condition.astype(jnp.int32))
    return lax.switch(branch, (lambda: varying(carry), updated))


def when_dear(condition: Any, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`when`, for an update of a few dozen kernels. An accelerator would wait longer for the branch."""
    if platform.known() in ("cpu", None):
        return when(condition, update, carry)
    return select(condition, update(carry), carry)


def anywhere(condition: jax.Array) -> jax.Array:
    return across_batch(jnp.any, condition)


def across_batch(reduce: Callable[..., jax.Array], value: jax.Array) -> jax.Array:
    """`value` reduced over the instances of every enclosing `vmap`, and so the same for all of them."""
    reduced = custom_vmap(lambda v: v)
    reduced.def_vmap(lambda size, batched, v: (reduced(reduce(v, axis=0)), False))
    return reduced(value)


@custom_vmap
def _select_if_batched(condition: jax.Array, new: Carry, old: Carry) -> Carry:
    return new


@_select_if_batched.def_vmap
def _(size: int, batched: PyTree, condition: jax.Array, new: PyTree, old: PyTree) -> PyTree:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    chosen = jax.vmap(select, axes, axis_size=size)(condition, new, old)
    return chosen, jax.tree.map(lambda _: True, chosen)


def select(condition: Any, if_true: Carry, if_false: Carry) -> Carry:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def zeros_like_result(make: Callable[[], PyTree]) -> PyTree:
    """A start for a carried value that the loop computes before it reads it."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(make))
