"""Control flow whose carried values keep one type, under `shard_map` too."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base.struct import PyTree

Carry = TypeVar("Carry")


def _varying_axes(leaf: Any) -> frozenset[Any]:
    aval = jax.typeof(leaf)
    return aval.mat.varying if hasattr(aval, "mat") else aval.vma


def varying(tree: Carry) -> Carry:
    """Mark every leaf as differing between the devices of an enclosing `shard_map`.

    A loop that starts from a constant and adds per-device data is otherwise a type error.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in _varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(proceed: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry) -> Carry:
    return lax.while_loop(proceed, lambda carry: varying(body(carry)), varying(start))


def scan(body: Callable[[Carry], tuple[Carry, PyTree]], start: Carry, length: int) -> tuple[Carry, PyTree]:
    def step(carry: Carry, _: None) -> tuple[Carry, PyTree]:
        carry, record = body(carry)
        return varying(carry), record

    return lax.scan(step, varying(start), length=length)


def repeat(body: Callable[[Carry], Carry], start: Carry, times: int) -> Carry:
    return scan(lambda carry: (body(carry), None), start, times)[0] if times else start


def when(condition: Any, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply a costly update if `condition` holds.

    Under `vmap` it is skipped when no instance needs it, where `lax.cond` would always pay for it.
    """
    start = jnp.asarray(condition), carry
    return while_loop(lambda pair: pair[0], lambda pair: (jnp.asarray(False), update(pair[1])), start)[1]


def cond(condition: Any, if_true: Callable[[], Carry], if_false: Callable[[], Carry]) -> Carry:
    return lax.cond(condition, lambda: varying(if_true()), lambda: varying(if_false()))


def choose(condition: Any, if_true: Carry, if_false: Carry) -> Carry:
    """Select between two large pytrees by copying, where `jnp.where` would compile a kernel for each leaf."""
    (new, treedef), old = jax.tree.flatten(if_true), jax.tree.leaves(if_false)
    differing = [index for index, leaf in enumerate(old) if leaf is not new[index]]
    chosen = when(condition, lambda _: [new[index] for index in differing], [old[index] for index in differing])
    for index, leaf in zip(differing, chosen, strict=True):
        old[index] = leaf
    return treedef.unflatten(old)
