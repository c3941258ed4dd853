"""Gathers and scatters whose indices the host has checked."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: jax.Array, indices: Any) -> jax.Array:
    """`array[indices]`. Known consecutive indices cost only a slice."""
    if not isinstance(indices, np.ndarray):
        return array.at[indices].get(**_IN_BOUNDS)
    start = int(indices.flat[0]) if indices.size else 0
    if np.array_equal(indices.ravel(), start + np.arange(indices.size)):
        return lax.slice_in_dim(array, start, start + indices.size).reshape(indices.shape + array.shape[1:])
    return array.at[indices.astype(np.int32)].get(**_IN_BOUNDS)


def add_at(array: jax.Array, indices: Any, terms: jax.Array) -> jax.Array:
    if not terms.size:
        return array
    indices = indices.astype(np.int32) if isinstance(indices, np.ndarray) else indices
    return array.at[indices].add(terms, **_IN_BOUNDS)


def sum_into(size: int, indices: Any, terms: jax.Array) -> jax.Array:
    return add_at(jnp.zeros(size, terms.dtype), indices, terms)


def paste(parts: Sequence[jax.Array], indices: Sequence[np.ndarray]) -> jax.Array:
    """The vector with each part at its indices, which together list every entry once."""
    pairs = sorted((p for p in zip(indices, parts, strict=True) if p[0].size), key=lambda p: p[0].min())
    order = np.argsort(np.concatenate([index.ravel() for index, _ in pairs]))
    return take(jnp.concatenate([part.ravel() for _, part in pairs]), order)
