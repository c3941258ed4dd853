"""How `vmap` runs a solve: the work on shared data once, and then the instances together or in turn."""

import enum
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim

from fastfb_jax.base import loops, meshes, platform
from fastfb_jax.base.ambient import relaxed
from fastfb_jax.base.struct import PyTree, some_leaves
from fastfb_jax.compat import deferred, native, x64
from fastfb_jax.compat.deferred import Level


class Batch(enum.Enum):
    """How the instances of a batch run."""

    TOGETHER = "together, as one vectorised program"
    IN_TURN = "in turn"
    NATIVE = "in turn, inside one native function"


class Program(NamedTuple):
    """(shared, own) ↦ run(prepare(shared, reused), own), where `reused` says that instances share it."""

    prepare: Callable[[PyTree, bool], PyTree]
    run: Callable[[PyTree, PyTree], PyTree]
    batch: Batch  # of instances that each have their own `shared`
    reusing_batch: Batch
    x64: bool = False  # whether it needs float64 inside
    finer_run: Callable[[PyTree, PyTree], PyTree] | None = None  # takes its place under a derivative

    def for_derivative(self) -> "Program":
        return self._replace(run=self.finer_run or self.run)


def traced_once(
    program_for: Callable[[str], Program],
    blank: PyTree,
    shared: PyTree,
    own: PyTree,
    for_derivative: PyTree = False,
    calls_host: bool = False,
) -> PyTree:
    """Run the program for the platform that this is lowered for. Its result is like `blank`, and is constant.

    The parts of it that are marked `for_derivative` are left out, as NaN, unless an argument has a tangent.
    """
    forced, has_x64, count = platform.forced_name(), jax.enable_x64.value, len(jax.tree.leaves(shared))
    optional = jax.tree.leaves(jax.tree.broadcast(for_derivative, blank))
    types = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(blank)]

    def function(site: deferred.Site, shared: PyTree, own: PyTree) -> list[Any]:
        wanted = [site.differentiated or not flag for flag in optional]
        sizes = [level.size for level in site.levels]
        with platform.forced(forced), platform.lowering_for(site.target):
            program = program_for(platform.whose_code(site.target.platform))
            program = program.for_derivative() if site.differentiated else program

            def run(work: PyTree, own: PyTree) -> list[Any]:
                return loops.varying(
                    list(itertools.compress(jax.tree.leaves(program.run(work, own)), wanted))
                )

            whole = functools.partial(_over_levels, program._replace(run=run), site.levels, count)
            found = iter(x64.call(whole, None, shared, own) if program.x64 or has_x64 else whole(shared, own))
        return [
            next(found) if flag else jnp.full((*sizes, *shape), jnp.nan if dtype.kind == "f" else 0, dtype)
            for flag, (shape, dtype) in zip(wanted, types, strict=True)
        ]

    return deferred.call(function, loops.varying(blank), shared, own, calls_host=calls_host)


def traced_now(program_for: Callable[[str], Program], shared: PyTree, own: PyTree) -> PyTree:
    """The same for a program that holds a traced value or an effect. JAX vectorises it like any other."""
    names = jax.default_backend(), "tpu"
    programs = {name: program_for(platform.whose_code(name)).for_derivative() for name in names}

    def whole(name: str, shared: PyTree, own: PyTree) -> PyTree:
        return programs[name].run(programs[name].prepare(shared, False), own)

    shared, own = lax.stop_gradient((shared, own))
    here, on_tpu = (functools.partial(whole, name) for name in (jax.default_backend(), "tpu"))
    if not programs[jax.default_backend()].x64:
        return here(shared, own)
    return x64.call(here, None if programs["tpu"].x64 else on_tpu, shared, own)


def _over_levels(
    program: Program, levels: Sequence[Level], count: int, shared: PyTree, own: PyTree
) -> PyTree:
    """`shared` has the first `count` leaves. Levels inside the last one that batches it reuse its work."""
    depth = max((at + 1 for at, level in enumerate(levels) if any(level.batched[:count])), default=0)
    outer, inner = levels[:depth], [level._replace(batched=level.batched[count:]) for level in levels[depth:]]
    instances = math.prod(level.size for level in inner)
    reused = is_symbolic_dim(instances) or instances > 1
    batch = program.reusing_batch if reused else program.batch

    def with_shared(shared: PyTree, own: PyTree) -> PyTree:
        run = functools.partial(program.run, program.prepare(shared, reused))
        # What cannot be native in `prepare` must not keep the rest from it.
        return native.as_one_function(_map, run, inner, batch, own)

    vectorised = meshes.device_count(own) > 1 or not all(level.size for level in levels)
    with native.allowed(platform.target() if batch is Batch.NATIVE and not vectorised else None):
        return native.as_one_function(_map, with_shared, outer, batch, shared, own)


def _map(function: Callable[..., PyTree], levels: Sequence[Level], batch: Batch, *args: PyTree) -> PyTree:
    if not levels:
        return function(*args)
    own, merged = some_leaves(args, levels[0].batched)

    def one(own: list[Any]) -> PyTree:
        return _map(function, levels[1:], batch, *merged(own))

    if batch is Batch.TOGETHER or not levels[0].size:
        return jax.vmap(one, axis_size=levels[0].size)(own)
    if not own:
        return lax.map(lambda _: one([]), jnp.zeros(levels[0].size))
    return by_device(functools.partial(lax.map, one), own)


def instancewise(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, which on a CPU `vmap` applies to one instance at a time. It has no derivative."""
    function = jax.jit(function)
    mapped = custom_vmap(function)

    @mapped.def_vmap
    @relaxed
    def rule(size: int, batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        levels = [Level(size, tuple(jax.tree.leaves(batched)))]
        results = platform.choose(
            cpu=lambda: _map(
                mapped if meshes.device_count(args) == 1 else function, levels, Batch.IN_TURN, *args
            ),
            accelerator=lambda: _map(function, levels, Batch.TOGETHER, *args),
        )
        return results, jax.tree.map(lambda _: True, results)

    return mapped


def all_batched(tree: PyTree, batched: PyTree, size: int) -> PyTree:
    return jax.tree.map(
        lambda leaf, flag: leaf if flag else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))), tree, batched
    )


def by_device(function: Callable[[PyTree], PyTree], batch: PyTree) -> PyTree:
    """Apply a function of batches to each device's part. A loop over a sharded axis would gather it."""
    size = jax.tree.leaves(batch)[0].shape[0]
    parts = 1 if is_symbolic_dim(size) else math.gcd(size, meshes.device_count(batch))
    if parts == 1:
        return function(batch)
    cut = jax.tree.map(lambda v: v.reshape(parts, len(v) // parts, *v.shape[1:]), batch)
    return jax.tree.map(lambda v: v.reshape(parts * v.shape[1], *v.shape[2:]), jax.vmap(function)(cut))


def rarely(function: Callable[[PyTree, PyTree], PyTree]) -> Callable[..., PyTree]:
    """(needed, shared, own, result) ↦ function(shared, own) if `needed`, and else `result`.

    On every platform `vmap` visits only the instances that need it, one at a time, so the rest pay neither
    time nor memory. If `shared` is unbatched they go together, and the work on it is done once.
    """
    function = jax.jit(function)

    @custom_vmap
    def mapped(needed: jax.Array, shared: PyTree, own: PyTree, result: PyTree) -> PyTree:
        return loops.when(needed, lambda _: function(shared, own), result)

    def together(shared: PyTree, rest: PyTree) -> PyTree:
        return jax.vmap(lambda needed, own, old: loops.select(needed, function(shared, own), old))(*rest)

    @mapped.def_vmap
    @relaxed
    def rule(size: int, batched: PyTree, needed: Any, shared: Any, own: Any, result: Any) -> tuple[Any, Any]:
        rest = all_batched((needed, own, result), (batched[0], *batched[2:]), size)
        leaves, merged = some_leaves(shared, jax.tree.leaves(batched[1]))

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
        elif loops.manual_axes() or size == 1:
            # An index that differs between devices would change the types that a closure was staged for.
            # And one that can only be zero lets XLA move the work out of the loop, to where it always runs.
            found = loops.when(jnp.any(rest[0]), scanned, rest[2])
        else:
            found = by_device(in_turn, (leaves, rest))
        return found, jax.tree.map(lambda _: True, found)

    return mapped


def map_in_blocks(function: Callable[[PyTree], PyTree], batch: PyTree, block: int) -> PyTree:
    """Like `lax.map` with a batch size, but padded, so that a remainder is not compiled a second time."""
    size = jax.tree.leaves(batch)[0].shape[0]
    if block == 1 or is_symbolic_dim(size):
        return lax.map(function, batch)
    count = -(-size // block)
    block = -(-size // count)

    def cut(leaf: jax.Array) -> jax.Array:
        padding = [(0, count * block - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(count, block, *leaf.shape[1:])

    results = lax.map(jax.vmap(function), jax.tree.map(cut, batch))
    return jax.tree.map(lambda leaf: leaf.reshape(count * block, *leaf.shape[2:])[:size], results)
