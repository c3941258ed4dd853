"""A problem, the units that its errors are measured in, and its right answer."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import fastfb_jax as fb

Arrays = dict[str, np.ndarray]

# A gradient is judged only this far from a change of the active set, in natural units.
MARGIN = 1e-3
# In natural units a gradient is about 1. A block that is smaller than this is judged by its absolute error.
GRADIENT_FLOOR = 0.1


class Reference(NamedTuple):
    """`status` is None if nothing could be verified. `gradient` is NaN in entries that are not judged."""

    status: fb.Status | None
    x: np.ndarray | None = None
    unique: bool = False
    gradient: Arrays | None = None


@dataclass
class Case:
    data: Arrays  # exactly what the solver gets
    w: np.ndarray  # the loss is w·x
    x_unit: np.ndarray
    data_units: Arrays
    blocks: Arrays  # a label for each entry of the data; only entries of one block share a scale of error
    build: Callable[[Arrays], Any]
    find_reference: Callable[[], Reference]
    note: str
    # Objective error or violation, which judges an x that need not be unique.
    optimality_error: Callable[[np.ndarray, np.ndarray], float] | None = None
    origin: Any = 0.0  # from which the size of x is measured

    def problem(self) -> Any:
        return self.build(self.data)

    @functools.cached_property
    def reference(self) -> Reference:
        return self.find_reference()


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def block_labels(sizes: Sequence[int]) -> np.ndarray:
    return np.repeat(np.arange(len(sizes)), sizes)


def cast(data: Arrays, dtype: Any) -> Arrays:
    return {name: np.asarray(value, dtype) for name, value in data.items()}
