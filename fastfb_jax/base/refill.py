"""A loop in which no instance of a batch pays for the slowest.

Under `vmap`, a plain loop steps every instance until the last has finished. Here the unfinished ones wait in
a queue. Each turn gathers a fixed number of them, steps them together, and puts back those that must go on.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from fastfb_jax.base import batching, loops, platform
from fastfb_jax.base.ambient import relaxed
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import PyTree, leaves_and_structure, some_leaves
from fastfb_jax.compat import tracing

# Arrays up to this size are gathered as one. Larger ones would only be copied apart again.
PACKED_LEAF = 256
# However large a batch, an accelerator takes it in at most this many parts.
MOST_PARTS = 12

State = TypeVar("State")
Step = Callable[[PyTree, PyTree], PyTree]


class Lanes(NamedTuple):
    """How many instances take a turn together. `None` is all of them."""

    cpu: int | None
    accelerator: int | None
    on_cpu: bool = True  # whether a CPU ever vectorises the caller


def while_loop(
    proceed: Callable[[State], jax.Array],
    body: Callable[[PyTree, State], State],
    constants: PyTree,
    start: State,
    lanes: Lanes,
    opening: Callable[[PyTree, State], State] | None = None,
) -> State:
    """Repeat `body(constants, state)` while `proceed(state)`. No function may close over a traced value.

    `opening` is a lighter first turn that finishes most instances. An accelerator gives it to the whole of a
    batch that will then queue.
    """
    leaves, treedef = leaves_and_structure(loops.varying(constants))
    start = loops.varying(start)
    # What the body does not read need not be gathered.
    staged, used = tracing.staged(
        lambda leaves, state: loops.varying(body(treedef.unflatten(leaves), state)), leaves, start
    )

    @custom_vmap
    def loop(used: list[Any], leaves: list[Any], state: State) -> State:
        return loops.while_loop(proceed, lambda state: staged(used, state), state)

    @loop.def_vmap
    @relaxed
    def rule(size: int, batched: PyTree, used: Any, leaves: Any, state: State) -> tuple[State, PyTree]:
        own, merged = some_leaves(used, jax.tree.leaves(batched[0]))
        state = batching.all_batched(state, batched[2], size)
        step, running = jax.jit(jax.vmap(lambda own, state: staged(merged(own), state))), jax.vmap(proceed)
        # An index that differs between devices would change the types that a closure was staged for.
        gathers = all(len(loops.varying_axes(leaf)) == len(loops.manual_axes()) for leaf in own)
        # A batch of unknown size may be smaller than any number of lanes.
        queues = gathers and not jax.export.is_symbolic_dim(size)

        def run(take: Step, width: int | None, batch: PyTree) -> State:
            own, state = batch

            def masked(state: State) -> State:
                return jax.vmap(_select)(running(state), step(own, state), state)

            if width is None or not queues or len(running(state)) <= width:
                return loops.while_loop(lambda state: loops.anywhere(jnp.any(running(state))), masked, state)
            return _queued(running, step, take, own, state, width)

        def opened(leaves: list[Any], state: State) -> State:
            assert opening is not None
            return _select(proceed(state), opening(treedef.unflatten(leaves), state), state)

        def cpu() -> State:
            return batching.by_device(functools.partial(run, _slice_or_gather, lanes.cpu), (own, state))

        def accelerator() -> State:
            width = max(lanes.accelerator, size // MOST_PARTS) if queues and lanes.accelerator else None
            first = state
            if opening is not None and width and size > width:
                axes = [0 if flag else None for flag in batched[1]]
                first = loops.varying(jax.vmap(opened, (axes, 0))(leaves, state))
            return batching.by_device(functools.partial(run, _gather, width), (own, first))

        end = platform.choose(cpu=cpu, accelerator=accelerator) if lanes.on_cpu else accelerator()
        return end, jax.tree.map(lambda _: True, end)

    return loop(used, leaves if opening else [], start)


def _select(running: jax.Array, new: State, old: State) -> State:
    return fuse(loops.select(running, new, old), scalars_only=True)


def _gather(batch: PyTree, chosen: jax.Array) -> PyTree:
    """Once, where the compiler would repeat it in each kernel that reads the rows."""
    return lax.optimization_barrier(jax.tree.map(lambda array: array.at[chosen].get(mode="clip"), batch))


def _slice_or_gather(batch: PyTree, chosen: jax.Array) -> PyTree:
    """XLA spreads a gather from a large array over a CPU's threads, which costs far more than the copy."""

    def sliced() -> PyTree:
        return jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, chosen[0], len(chosen)), batch)

    scattered = jnp.any(chosen != chosen[0] + jnp.arange(len(chosen), dtype=chosen.dtype))
    return lax.cond(loops.anywhere(scattered), lambda: _gather(batch, chosen), sliced)


def _queued(
    running: Callable[[State], jax.Array], step: Step, take: Step, own: PyTree, state: State, lanes: int
) -> State:
    waiting, offsets = running(state), jnp.arange(lanes, dtype=jnp.int32)
    size = len(waiting)
    (own, unpack_own), (packed, unpack) = _pack(own), _pack(state)

    def push(queue: jax.Array, tail: Any, instances: jax.Array, wanted: jax.Array) -> tuple[jax.Array, Any]:
        counts = jnp.cumsum(wanted, dtype=jnp.int32)
        places = jnp.where(wanted, (tail + counts - 1) % size, size)
        return queue.at[places].set(instances, mode="drop"), counts[-1]

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        queue, head, length, packed, idle = carry
        # Spare lanes take an instance that has finished, which starts no costly work.
        taken = offsets < length
        chosen = jnp.where(taken, queue[(head + offsets) % size], idle)
        rows = take((own, packed), chosen)
        stepped = step(unpack_own(rows[0]), unpack(rows[1]))
        places = jnp.where(taken, chosen, size + offsets)
        packed = [
            array.at[places].set(new, mode="drop", unique_indices=True)
            for array, new in zip(packed, _pack(stepped)[0], strict=True)
        ]
        again = taken & running(stepped)
        queue, added = push(queue, head + length, chosen, again)
        idle = jnp.maximum(idle, jnp.max(jnp.where(again, -1, chosen)))
        popped = jnp.minimum(length, lanes)
        return queue, (head + popped) % size, length - popped + added, packed, idle

    everyone = jnp.arange(size, dtype=jnp.int32)
    queue, length = push(everyone, 0, everyone, waiting)
    start = queue, jnp.int32(0), length, packed, jnp.max(jnp.where(waiting, -1, everyone))
    return unpack(loops.while_loop(lambda carry: loops.anywhere(carry[2] > 0), turn, start)[3])


def _pack(batch: PyTree) -> tuple[list[jax.Array], Callable[[list[jax.Array]], PyTree]]:
    """The small leaves side by side, as one array for each dtype, so that few kernels move them."""
    leaves, treedef = leaves_and_structure(batch)
    sizes, groups = [math.prod(leaf.shape[1:]) for leaf in leaves], dict[Any, list[int]]()
    for index, (leaf, size) in enumerate(zip(leaves, sizes, strict=True)):
        groups.setdefault(leaf.dtype if 0 < size <= PACKED_LEAF else index, []).append(index)

    def joined(group: list[int]) -> jax.Array:
        rows = [leaves[index].reshape(len(leaves[index]), sizes[index]) for index in group]
        return jnp.concatenate(rows, 1) if group[1:] else leaves[group[0]]

    def unpack(arrays: list[jax.Array]) -> PyTree:
        found = {}
        for array, group in zip(arrays, groups.values(), strict=True):
            ends = itertools.accumulate(sizes[index] for index in group)
            for index, end in zip(group, ends, strict=True):
                part = array[:, end - sizes[index] : end] if group[1:] else array
                found[index] = part.reshape(len(array), *leaves[index].shape[1:])
        return treedef.unflatten(found[index] for index in range(len(leaves)))

    return list(map(joined, groups.values())), unpack
