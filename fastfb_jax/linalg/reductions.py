"""Several reductions in one pass.

XLA's CPU backend compiles three kernels for each plain sum or maximum, but only one for a joint reduction.
For small problems the number of kernels sets both the compile time and the run time.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base import settings


def tally(*, sums: Sequence[jax.Array] = (), peaks: Sequence[jax.Array] = ()) -> list[jax.Array]:
    """The sum of each of `sums`, then the largest magnitude in each of `peaks`. All have one dtype.

    It is not meant to be differentiated; `add_up` is.
    """
    arrays = [*sums, *map(jnp.abs, peaks)]
    size = max(array.size for array in arrays)
    # A CPU's plain reduction is slow along a short axis.
    narrow = any(array.ndim == 2 and 0 < min(array.shape) < settings.VECTOR_LENGTH for array in arrays)
    if not (narrow or 0 < size <= settings.JOINT_REDUCTION):
        return [*map(jnp.sum, sums), *(jnp.max(array, initial=0) for array in arrays[len(sums) :])]
    if len(arrays) == 1:
        # XLA makes a reduction plain again unless two of its results are used.
        total, peak = tally(sums=arrays, peaks=arrays)
        return [jnp.where(peak == 0, 0, total) if sums else jnp.where(jnp.isnan(total), total, peak)]
    zeros = [np.zeros((), array.dtype) for array in arrays]
    if len({array.shape for array in arrays}) > 1:
        arrays = [
            array.ravel() if array.size == size else lax.pad(array.ravel(), zero, [(0, size - array.size, 0)])
            for array, zero in zip(arrays, zeros, strict=True)
        ]
    return lax.reduce(arrays, zeros, _combiner(len(sums)), range(arrays[0].ndim))


@functools.cache
def _combiner(sum_count: int) -> "functools.partial[list[jax.Array]]":
    return functools.partial(_combine, sum_count)


def _combine(sum_count: int, left: list[jax.Array], right: list[jax.Array]) -> list[jax.Array]:
    pairs = enumerate(zip(left, right, strict=True))
    return [lax.add(a, b) if index < sum_count else lax.max(a, b) for index, (a, b) in pairs]


@jax.custom_jvp
def add_up(array: jax.Array) -> jax.Array:
    """`jnp.sum`, in one kernel."""
    return tally(sums=[array])[0]


add_up.defjvp(lambda primals, tangents: (add_up(*primals), jnp.sum(*tangents)))
