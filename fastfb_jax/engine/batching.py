"""How `vmap` runs a solve.

Vectorising suits an accelerator. On a CPU it makes every instance wait for the slowest and pushes the
matrices out of the cache, so there the instances run one after another, or in blocks.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from fastfb_jax.base import meshes
from fastfb_jax.base.struct import PyTree, leaves_and_structure

# With large shared matrices, a block of this many instances turns each product into a fast matrix product.
BLOCK = 64


def instancewise(function: Callable[..., PyTree], block: int = 1) -> Callable[..., PyTree]:
    """`function`, which on a CPU `vmap` applies to `block` instances at a time. It has no derivative."""
    function = jax.jit(function)
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        return _map(function, mapped, size, tuple(batched), args, block)

    return mapped


def with_shared_work(
    prepare: Callable[[PyTree, bool], PyTree], run: Callable[..., PyTree], block: int = 1
) -> Callable[[PyTree, PyTree], PyTree]:
    """(shared, own) ↦ run(prepare(shared, reused), shared, own). An unbatched `shared` is prepared once."""

    @jax.jit
    def whole(shared: PyTree, own: PyTree) -> PyTree:
        return run(prepare(shared, False), shared, own)

    mapped = custom_vmap(whole)

    @mapped.def_vmap
    def rule(size: int, batched: PyTree, shared: PyTree, own: PyTree) -> tuple[PyTree, PyTree]:
        if size == 1 or any(jax.tree.leaves(batched[0])):
            return _map(whole, mapped, size, tuple(batched), (shared, own), 1)
        prepared = prepare(shared, True)
        flags = jax.tree.map(lambda _: False, prepared), *batched
        each = jax.jit(run)
        return _map(each, instancewise(each, block), size, flags, (prepared, shared, own), block)

    return mapped


def _map(
    plain: Callable[..., PyTree],
    nestable: Callable[..., PyTree],
    size: int,
    batched: PyTree,
    args: PyTree,
    block: int,
) -> tuple[PyTree, PyTree]:
    """Map over the batched leaves. `nestable` is `plain` with a batching rule for an enclosing `vmap`."""
    leaves, treedef = leaves_and_structure(args)
    flags = jax.tree.leaves(batched)

    def of_own_leaves(function: Callable[..., PyTree]) -> Callable[[list[Any]], PyTree]:
        def call(own: list[Any]) -> PyTree:
            supply = iter(own)
            merged = (next(supply) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True))
            return function(*treedef.unflatten(merged))

        return call

    # One lane a device keeps a sharded batch in place: a loop over the sharded axis would gather it.
    lanes = math.gcd(size, meshes.device_count(args))

    def on_cpu(own: list[Any]) -> PyTree:
        one = of_own_leaves(nestable if lanes == 1 and block == 1 else plain)
        if lanes == 1:
            return map_in_blocks(one, own, block)
        own = jax.tree.map(lambda leaf: leaf.reshape(lanes, size // lanes, *leaf.shape[1:]), own)
        results = jax.vmap(lambda lane: map_in_blocks(one, lane, block))(own)
        return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), results)

    own = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
    vectorised = jax.vmap(of_own_leaves(plain))
    results = lax.platform_dependent(own, cpu=on_cpu, default=vectorised) if size else vectorised(own)
    return results, jax.tree.map(lambda _: True, results)


def map_in_blocks(function: Callable[[PyTree], PyTree], batch: PyTree, block: int) -> PyTree:
    """Like `lax.map` with a batch size, but padded, so that a remainder is not compiled a second time."""
    if block == 1:
        return lax.map(function, batch)
    size = len(jax.tree.leaves(batch)[0])
    count = -(-size // block)
    block = -(-size // count)

    def cut(leaf: jax.Array) -> jax.Array:
        padding = [(0, count * block - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(count, block, *leaf.shape[1:])

    results = lax.map(jax.vmap(function), jax.tree.map(cut, batch))
    return jax.tree.map(lambda leaf: leaf.reshape(count * block, *leaf.shape[2:])[:size], results)


def across_batch(reduce: Callable[..., jax.Array], value: jax.Array) -> jax.Array:
    """`value` reduced over the instances of every enclosing `vmap`, and so the same for all of them."""
    reduced = custom_vmap(lambda v: v)
    reduced.def_vmap(lambda size, batched, v: (reduced(reduce(v, axis=0)), False))
    return reduced(value)
