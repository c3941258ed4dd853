"""How `vmap` runs a solve.

An accelerator always vectorises. So does a CPU where a step's time is overhead, or where the instances share
large matrices. Otherwise a batch would push the matrices out of its cache, and the instances run in turn.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from fastfb_jax.base import layout, loops, meshes, platform
from fastfb_jax.base.struct import PyTree, leaves_and_structure


class Blocks(NamedTuple):
    """How a CPU takes small instances together."""

    size: int
    batch_last: bool


def instancewise(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, which on a CPU `vmap` applies to one instance at a time. It has no derivative."""
    function = jax.jit(function)
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        return _map(function, mapped, size, tuple(batched), args)

    return mapped


def with_shared_work(
    prepare: Callable[[PyTree, bool], PyTree],
    run: Callable[..., PyTree],
    together: tuple[bool, bool],
    blocks: Blocks | None = None,
) -> Callable[[PyTree, PyTree], PyTree]:
    """(shared, own) ↦ run(prepare(shared, reused), shared, own). An unbatched `shared` is prepared once.

    `together` says whether a CPU vectorises: if `shared` is batched after all, and if it is not. It then
    takes the whole batch, or `blocks` of it.
    """

    @jax.jit
    def whole(shared: PyTree, own: PyTree) -> PyTree:
        return run(prepare(shared, False), shared, own)

    mapped = custom_vmap(whole)

    @mapped.def_vmap
    def rule(size: int, batched: PyTree, shared: PyTree, own: PyTree) -> tuple[PyTree, PyTree]:
        if size == 1 or any(jax.tree.leaves(batched[0])):
            return _map(whole, None if together[0] else mapped, size, tuple(batched), (shared, own), blocks)
        prepared, each = prepare(shared, True), jax.jit(run)
        flags = jax.tree.map(lambda _: False, prepared), *batched
        nestable = None if together[1] else instancewise(each)
        return _map(each, nestable, size, flags, (prepared, shared, own), blocks)

    return mapped


def _map(
    plain: Callable[..., PyTree],
    nestable: Callable[..., PyTree] | None,
    size: int,
    batched: PyTree,
    args: PyTree,
    blocks: Blocks | None = None,
) -> tuple[PyTree, PyTree]:
    """Map over the batched leaves. Given `nestable`, which has a rule for `vmap`, a CPU runs them in turn."""
    own, merged = own_leaves(args, batched)

    def in_turn(function: Any) -> Callable[[list[Any]], PyTree]:
        return lambda own: lax.map(lambda one: function(*merged(one)), own)

    def one(own: list[Any]) -> PyTree:
        return plain(*merged(own))

    def on_cpu() -> PyTree:
        if nestable is not None:
            return by_device(in_turn(plain), own, in_turn(nestable))
        assert blocks is not None
        return by_device(lambda part: map_in_blocks(one, part, *blocks), own)

    if (nestable is None and blocks is None) or not size:
        results = jax.vmap(one)(own)
    else:
        results = platform.choose(cpu=on_cpu, accelerator=lambda: jax.vmap(one)(own))
    return results, jax.tree.map(lambda _: True, results)


def own_leaves(args: PyTree, batched: PyTree) -> tuple[list[Any], Callable[[list[Any]], PyTree]]:
    """The batched leaves, and a function that puts others in their place."""
    (leaves, treedef), flags = leaves_and_structure(args), jax.tree.leaves(batched)

    def merged(own: list[Any]) -> PyTree:
        supply = iter(own)
        return treedef.unflatten(
            next(supply) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)
        )

    return [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag], merged


def all_batched(tree: PyTree, batched: PyTree, size: int) -> PyTree:
    return jax.tree.map(
        lambda leaf, flag: leaf if flag else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))), tree, batched
    )


def by_device(
    function: Callable[[PyTree], PyTree], batch: PyTree, unsharded: Callable[[PyTree], PyTree] | None = None
) -> PyTree:
    """Apply a function of batches to each device's part. A loop over a sharded axis would gather it."""
    parts = math.gcd(len(jax.tree.leaves(batch)[0]), meshes.device_count(batch))

    def whole() -> PyTree:
        return (unsharded or function)(batch)

    def in_parts() -> PyTree:
        cut = jax.tree.map(lambda v: v.reshape(parts, len(v) // parts, *v.shape[1:]), batch)
        return jax.tree.map(lambda v: v.reshape(parts * v.shape[1], *v.shape[2:]), jax.vmap(function)(cut))

    return whole() if parts == 1 else meshes.if_partitioned(batch, in_parts, whole)


def rarely(function: Callable[[PyTree, PyTree], PyTree]) -> Callable[..., PyTree]:
    """(needed, shared, own, result) ↦ function(shared, own) if `needed`, and else `result`.

    On every platform `vmap` visits only the instances that need it, one at a time, so the rest pay neither
    time nor memory. If `shared` is unbatched they go together, and the work on it is done once.
    """

    @custom_vmap
    def mapped(needed: jax.Array, shared: PyTree, own: PyTree, result: PyTree) -> PyTree:
        return loops.when(needed, lambda _: function(shared, own), result)

    def together(shared: PyTree, rest: PyTree) -> PyTree:
        return jax.vmap(lambda needed, own, old: loops.select(needed, function(shared, own), old))(*rest)

    @mapped.def_vmap
    def rule(size: int, batched: PyTree, needed: Any, shared: Any, own: Any, result: Any) -> tuple[Any, Any]:
        rest = all_batched((needed, own, result), (batched[0], *batched[2:]), size)
        leaves, merged = own_leaves(shared, batched[1])

        def in_turn(batch: PyTree) -> PyTree:
            leaves, (needed, own, result) = batch

            def visit(carry: PyTree) -> PyTree:
                needed, result = carry
                index = jnp.argmax(needed, keepdims=True)
                one_shared, one_own = jax.tree.map(lambda leaf: leaf[index][0], (leaves, own))
                found = function(merged(one_shared), one_own)
                return needed.at[index].set(False), jax.tree.map(
                    lambda a, b: a.at[index].set(b[None]), result, found
                )

            return loops.while_loop(lambda carry: jnp.any(carry[0]), visit, (needed, result))[1]

        def scanned(_: PyTree) -> PyTree:
            return lax.map(lambda one: mapped(one[1][0], merged(one[0]), *one[1][1:]), (leaves, rest))

        if size == 0:
            found = rest[2]
        elif not leaves:
            found = rarely(together)(jnp.any(rest[0]), shared, rest, rest[2])
        elif loops.manual_axes():
            # An index that differs between devices would change the types that a closure was staged for.
            found = loops.when(jnp.any(rest[0]), scanned, rest[2])
        else:
            found = by_device(in_turn, (leaves, rest))
        return found, jax.tree.map(lambda _: True, found)

    return mapped


def map_in_blocks(
    function: Callable[[PyTree], PyTree], batch: PyTree, block: int, batch_last: bool = False
) -> PyTree:
    """Like `lax.map` with a batch size, but padded, so that a remainder is not compiled a second time."""
    if block == 1:
        return lax.map(function, batch)
    size = len(jax.tree.leaves(batch)[0])
    count = -(-size // block)
    block = -(-size // count)

    def cut(leaf: jax.Array) -> jax.Array:
        padding = [(0, count * block - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(count, block, *leaf.shape[1:])

    each = layout.batch_last(jax.vmap(function)) if batch_last else jax.vmap(function)
    results = lax.map(each, jax.tree.map(cut, batch))
    return jax.tree.map(lambda leaf: leaf.reshape(count * block, *leaf.shape[2:])[:size], results)
