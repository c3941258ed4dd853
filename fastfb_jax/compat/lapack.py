"""The Cholesky factorisation and the triangular solve, which a CPU takes in small blocks of a batch.

jaxlib 0.10 spreads a larger batch over XLA's threads and then waits in one of them. Two such calls at once,
from two solves or two devices, can leave no thread to do the work.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

from fastfb_jax.base import loops
from fastfb_jax.base.batching import map_in_blocks

# Up to this many multiplications, jaxlib runs a batch of factorisations on the calling thread.
SERIAL_WORK = 2**17

_primitive = core.Primitive("fastfb_lapack")


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor, from the lower triangle. It has no derivative."""
    return _primitive.bind(matrix, transpose=False)


def substitute(lower: jax.Array, sides: jax.Array, transpose: bool = False) -> jax.Array:
    """L⁻¹ or L⁻ᵀ times a vector or a matrix. It has no derivative."""
    columns = sides if sides.ndim == 2 else sides[:, None]
    return _primitive.bind(*loops.varying((lower, columns)), transpose=transpose).reshape(sides.shape)


def _call(matrix: jax.Array, *sides: jax.Array, transpose: bool) -> jax.Array:
    if not sides:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(matrix, *sides, left_side=True, lower=True, transpose_a=transpose)


def _in_blocks(call: Callable[..., jax.Array], devices: int, *arrays: jax.Array) -> jax.Array:
    *batch, order, columns = arrays[-1].shape
    size, block = math.prod(batch), max(SERIAL_WORK // max(order**2 * columns, 1), 1)
    known = not jax.export.is_symbolic_dim(size)
    parts = math.gcd(size, devices) if known else 1
    if known and size <= parts * block:
        return call(*arrays)
    cut = [array.reshape(parts, size // parts, *array.shape[-2:]) for array in arrays]
    return jax.vmap(lambda part: map_in_blocks(lambda one: call(*one), part, block))(cut).reshape(
        arrays[-1].shape
    )


def _lower_for_cpu(ctx: Any, *args: Any, transpose: bool) -> Any:
    devices = getattr(ctx.module_context.axis_context, "num_devices", 1)
    function = functools.partial(_in_blocks, functools.partial(_call, transpose=transpose), devices)
    return mlir.lower_fun(function, multiple_results=False)(ctx, *args)


def _batch(arrays: Sequence[jax.Array], axes: Sequence[int | None], transpose: bool) -> tuple[jax.Array, int]:
    if axes[0] is None:
        # With one factor, the batch is only more columns.
        sides = jnp.moveaxis(arrays[1], axes[1] or 0, -1)
        columns = sides.reshape(*sides.shape[:-2], math.prod(sides.shape[-2:]))
        return _primitive.bind(arrays[0], columns, transpose=transpose).reshape(sides.shape), sides.ndim - 1
    size = arrays[0].shape[axes[0]]
    leading = (batching.bdim_at_front(array, axis, size) for array, axis in zip(arrays, axes, strict=True))
    return _primitive.bind(*leading, transpose=transpose), 0


_primitive.def_impl(_call)
_primitive.def_abstract_eval(lambda *arrays, transpose: arrays[-1].update(weak_type=False))
mlir.register_lowering(_primitive, mlir.lower_fun(_call, multiple_results=False))
mlir.register_lowering(_primitive, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_primitive] = _batch
