"""Which program an eager call runs. It begins with the one that compiles soonest."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from fastfb_jax.base.struct import PyTree

# Without LLVM's optimiser pivots compile in half the time, and take milliseconds longer. So many calls lose
# about as much as optimising costs.
UNOPTIMISED_CALLS = 1000
UNOPTIMISED = {"xla_backend_optimization_level": 0}


@dataclasses.dataclass
class History:
    """Of the calls with one signature."""

    unoptimised_calls: int  # that are left
    rescued: bool = False  # whether one needed the rescue. Its program then serves all.


# By the hash of a signature. A collision only costs time.
_histories: dict[int, History] = {}


def history(arguments: PyTree, options: tuple[object, ...], takes_pivots: Callable[[], bool]) -> History:
    leaves, treedef = jax.tree.flatten(arguments)
    key = hash((treedef, options, *((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)))
    if key not in _histories:
        brief = jax.default_backend() == "cpu" and takes_pivots()
        _histories[key] = History(UNOPTIMISED_CALLS if brief else 0)
    return _histories[key]
