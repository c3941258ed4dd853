"""Batching, differentiating and compiling a JAX solver, in the same way for all of them."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch
from benchmarks.speed.solvers import Answer, AtTolerance, Ready

Layer = Callable[[dict[str, Any], Any], Answer]


def on_device(case: Case, arrays: Any) -> Any:
    return jax.block_until_ready(jax.tree.map(lambda array: jnp.asarray(array, case.dtype), arrays))


def compile_timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float, int | None]:
    """The executable, the seconds to trace, lower and compile it, and the bytes of its buffers."""
    start = time.perf_counter()
    executable = jax.jit(function).lower(*args).compile()
    seconds = time.perf_counter() - start
    if (memory := executable.memory_analysis()) is None:
        return executable, seconds, None
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return executable, seconds, size


def batch_program(case: Case, batch: Batch, layer: Layer, sequential: bool = False) -> Layer:
    """From `layer(instance, tol)` to the case's work on `batch_arrays`."""

    def solve(arrays: dict[str, Any], tol: Any) -> Answer:
        if len(batch) == 1:
            return layer(arrays, tol)

        def one(own: dict[str, Any]) -> Answer:
            return layer(arrays | own, tol)

        own = {name: arrays[name] for name in batch.own}
        return jax.lax.map(one, own) if sequential else jax.vmap(one)(own)

    if case.sharded:
        specs = {name: _spec(batch, name) for name in batch.first}, PartitionSpec()
        solve = jax.shard_map(solve, mesh=_mesh(), in_specs=specs, out_specs=PartitionSpec("batch"))

    def solve_and_differentiate(arrays: dict[str, Any], tol: Any) -> Answer:
        def loss(arrays: dict[str, Any]) -> tuple[jax.Array, Answer]:
            answer = solve(arrays, tol)
            return jnp.sum((answer.x - 1) ** 2) / 2, answer

        gradient, answer = jax.grad(loss, has_aux=True)(arrays)
        return answer._replace(gradient=gradient)

    return solve_and_differentiate if case.differentiates else solve


def _mesh() -> jax.sharding.Mesh:
    return jax.make_mesh((jax.device_count(),), ("batch",))


def _spec(batch: Batch, name: str) -> PartitionSpec:
    return PartitionSpec("batch") if name in batch.own else PartitionSpec()


def batch_arrays(case: Case, batch: Batch) -> dict[str, Any]:
    arrays = on_device(case, batch.first if len(batch) == 1 else batch.shared | batch.own)
    if not case.sharded:
        return arrays
    return jax.device_put(arrays, {name: NamedSharding(_mesh(), _spec(batch, name)) for name in arrays})


def setup_layer(case: Case, batch: Batch, layer: Layer, sequential: bool = False) -> AtTolerance:
    """The data and the tolerance are arguments: nothing is folded away, and one compilation serves."""
    if case.work == "loop":
        return setup_loop(case, batch, lambda instance, tol, _: (layer(instance, tol).x, None))
    arrays = batch_arrays(case, batch)
    program = batch_program(case, batch, layer, sequential)
    executable, seconds, size = compile_timed(program, arrays, on_device(case, 0.0))

    def at(tol: float | None) -> Ready:
        tolerance = on_device(case, tol or 0.0)
        return Ready(lambda: jax.block_until_ready(executable(arrays, tolerance)), seconds, size)

    return at


def setup_loop(
    case: Case, batch: Batch, step: Callable[..., tuple[Any, Any]], start: Any = None
) -> AtTolerance:
    """As in a controller, each step's vectors come from the host and its x returns there.

    `step(instance, tol, state)` gives x and the next state.
    """
    shared = on_device(case, batch.shared)
    vectors = [{name: instance[name].astype(case.dtype) for name in batch.own} for instance in batch]
    executable, seconds, size = compile_timed(
        lambda own, *rest: step(shared | own, *rest), vectors[0], on_device(case, 0.0), start
    )

    def at(tol: float | None) -> Ready:
        tolerance = on_device(case, tol or 0.0)

        def call() -> Answer:
            xs, state = [], start
            for own in vectors:
                x, state = executable(own, tolerance, state)
                xs.append(np.asarray(x))
            return Answer(xs)

        return Ready(call, seconds, size)

    return at
