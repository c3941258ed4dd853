"""A sweep applies one small operation to a range of items: in turn on a CPU, and else all at once.

XLA's CPU backend compiles a loop whose body touches under a kilobyte into one native function, where an
operation on a tile takes nanoseconds. So an operation stays that small, and one that multiplies tiles reads
them from another array than it writes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base import loops


class Write(NamedTuple):
    place: jax.Array
    value: jax.Array
    adds: bool


Arrays = tuple[jax.Array, ...]
# Of an item, the number of the repetition, and the arrays that it writes.
Operation = Callable[[jax.Array, Any, Arrays], Sequence[Write]]
# Of a phase, its operation, the arrays, and the repetitions for each item.
Sweep = Callable[[int, Operation, Arrays, int], Arrays]


def table(indices: np.ndarray) -> jax.Array:
    """Unsigned, so that no lookup is tested for a negative index."""
    return jnp.asarray(indices.astype(np.uint32))


def at(array: jax.Array, *place: Any) -> jax.Array:
    starts = [jnp.uint32(i) if isinstance(i, int) else i for i in (*place, *[0] * (array.ndim - len(place)))]
    rest = array.shape[len(place) :]
    return lax.dynamic_slice(array, starts, (1,) * len(place) + rest).reshape(rest)


def run(
    phases: Callable[[Arrays, Sweep], Arrays], steps: np.ndarray, arrays: Arrays, in_parallel: bool
) -> Arrays:
    """Call `phases` for each step. In step i, phase k has the items `steps[i, k]` to `steps[i + 1, k]`."""
    bounds, widths = table(steps), np.diff(steps, axis=0).max(axis=0)

    def step(carry: tuple[jax.Array, list[jax.Array], Arrays]) -> tuple[jax.Array, list[jax.Array], Arrays]:
        index, counters, arrays = carry[0] + 1, list(carry[1]), carry[2]

        def sweep(phase: int, operation: Operation, arrays: Arrays, times: int) -> Arrays:
            if in_parallel:
                items = at(bounds, index - 1, phase) + jnp.arange(widths[phase], dtype=jnp.uint32)
                for repetition in range(times):
                    arrays = _at_once(operation, items, items < at(bounds, index, phase), repetition, arrays)
                return arrays
            # A counter goes on from the last step, so that nothing is left to do between the native loops.
            counters[phase], arrays = loops.while_loop(
                lambda carry: carry[0] < times * at(bounds, index, phase),
                lambda carry: (carry[0] + 1, _one(operation, carry[0] // times, carry[0] % times, carry[1])),
                (counters[phase], arrays),
            )
            return arrays

        arrays = phases(arrays, sweep)
        return index, counters, arrays

    start = jnp.uint32(0), [jnp.uint32(0)] * steps.shape[1], arrays
    return loops.while_loop(lambda carry: carry[0] < len(steps) - 1, step, start)[2]


def _one(operation: Operation, item: jax.Array, repetition: jax.Array, arrays: Arrays) -> Arrays:
    def written(array: jax.Array, write: Write) -> jax.Array:
        value = at(array, write.place) + write.value if write.adds else write.value
        return lax.dynamic_update_index_in_dim(array, value, write.place, 0)

    return tuple(map(written, arrays, operation(item, repetition, arrays)))


def _at_once(
    operation: Operation, items: jax.Array, wanted: jax.Array, repetition: int, arrays: Arrays
) -> Arrays:
    kinds: list[bool] = []

    def one(item: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        writes = operation(item, repetition, arrays)
        kinds.extend(write.adds for write in writes)
        return [(write.place, write.value) for write in writes]

    results = []
    for array, (places, values), adds in zip(arrays, jax.vmap(one)(items), kinds, strict=True):
        chosen = array.at[jnp.where(wanted, places, len(array))]
        results.append((chosen.add if adds else chosen.set)(values, mode="drop"))
    return tuple(results)
