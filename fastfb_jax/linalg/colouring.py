"""The nonzeros of a linear function, from few products (Curtis, Powell and Reid, 1974).

Columns that share no row get one colour, and one product finds them all. A long row would force many colours,
so it is found by a product with the adjoint.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.base.loops import varying
from fastfb_jax.linalg.indexing import take
from fastfb_jax.linalg.lanczos import Map
from fastfb_jax.linalg.patterns import Pattern


class Colouring(NamedTuple):
    colours: np.ndarray  # of each column
    long_rows: np.ndarray
    places: np.ndarray  # of each nonzero, in the products end to end


@functools.lru_cache(settings.CACHED_ANALYSES)
def colouring(pattern: Pattern) -> Colouring | None:
    """`None` if the products would fill too much memory."""
    (height, width), lengths = pattern.shape, np.bincount(pattern.rows, minlength=pattern.shape[0])
    by_length = np.argsort(-lengths, kind="stable")
    long_rows = np.sort(by_length[: np.argmin(np.arange(height + 1) + np.append(lengths[by_length], 0))])
    in_long = np.isin(pattern.rows, long_rows)
    colours = _greedy(pattern.rows[~in_long], pattern.columns[~in_long], pattern.shape)
    count = int(colours.max()) + 1
    if (count + len(long_rows)) * (height + width) > settings.MAX_NEW_ENTRIES:
        return None
    by_row = count * height + np.searchsorted(long_rows, pattern.rows) * width + pattern.columns
    return Colouring(
        colours, long_rows, np.where(in_long, by_row, colours[pattern.columns] * height + pattern.rows)
    )


def _greedy(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Each column takes the first colour that none of its rows has. A row keeps its colours as bits."""
    listed = rows[np.argsort(columns, kind="stable")].tolist()
    used, colours, start = [0] * shape[0], [], 0
    for end in np.cumsum(np.bincount(columns, minlength=shape[1])).tolist():
        own, taken, start = listed[start:end], 0, end
        for row in own:
            taken |= used[row]
        bit = ~taken & (taken + 1)
        for row in own:
            used[row] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours)


def nonzeros(pattern: Pattern, apply: Map, adjoint: Map, dtype: Any) -> jax.Array:
    found = colouring(pattern)
    assert found is not None
    seeds = jnp.arange(found.colours.max() + 1)[:, None] == found.colours.astype(np.int32)[None]
    products = jax.vmap(apply)(varying(seeds.astype(dtype))).ravel()
    if len(found.long_rows):
        seeds = jax.nn.one_hot(found.long_rows, pattern.shape[0], dtype=dtype)
        products = jnp.append(products, jax.vmap(adjoint)(seeds))
    return take(products, found.places)
