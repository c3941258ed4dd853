"""Batching, differentiating and compiling a JAX solver, in the same way for all of them."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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

    def solve_and_differentiate(arrays: dict[str, Any], tol: Any) -> Answer:
        def loss(chosen: dict[str, Any]) -> tuple[jax.Array, Answer]:
            answer = solve(arrays | chosen, tol)
            return jnp.sum((answer.x - 1) ** 2) / 2, answer

        chosen = arrays if case.work == "gradient" else {"q": arrays["q"]}
        gradient, answer = jax.grad(loss, has_aux=True)(chosen)
        return answer._replace(gradient=gradient)

    return solve_and_differentiate if case.differentiates else solve


def batch_arrays(case: Case, batch: Batch) -> dict[str, Any]:
    return on_device(case, batch.first if len(batch) == 1 else batch.shared | batch.own)


def setup_layer(case: Case, batch: Batch, layer: Layer, sequential: bool = False) -> AtTolerance:
    """The data and the tolerance are arguments: nothing is folded away, and one compilation serves."""
    if case.work == "loop":
        return setup_loop(case, batch, lambda shared, own, tol: layer(shared | own, tol), {})
    arrays = batch_arrays(case, batch)
    program = batch_program(case, batch, layer, sequential)
    executable, seconds, size = compile_timed(program, arrays, on_device(case, 0.0))

    def at(tol: float | None) -> Ready:
        tolerance = on_device(case, tol or 0.0)
        return Ready(lambda: jax.block_until_ready(executable(arrays, tolerance)), seconds, size)

    return at


def setup_loop(case: Case, batch: Batch, step: Callable[..., Answer], extra: dict[str, Any]) -> AtTolerance:
    """As in a controller, each step's vectors come from the host and its answer returns there."""
    shared = on_device(case, batch.shared) | extra
    vectors = [{name: instance[name] for name in batch.own} for instance in batch]
    executable, seconds, size = compile_timed(step, shared, vectors[0], on_device(case, 0.0))

    def at(tol: float | None) -> Ready:
        tolerance = on_device(case, tol or 0.0)

        def call() -> Answer:
            return Answer([np.asarray(executable(shared, own, tolerance).x) for own in vectors])

        return Ready(call, seconds, size)

    return at
