"""A function of one vector, applied to each slice along some axes and summed."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.checks import as_weight, is_traced
from fastfb_jax.base.struct import PyTree, leaves_and_structure, static
from fastfb_jax.functions import atoms
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.functions.base import Function, shaped_parameter
from fastfb_jax.functions.common import Axes, as_size, flatten, floating, geometric_mean, like
from fastfb_jax.linalg import tree


def as_axis(axis: Any) -> Axes:
    if is_traced(axis):
        raise TypeError("axis fixes the compiled program, so it must be a Python int, not traced.")
    if axis is None:
        return None
    several = isinstance(axis, tuple | list)
    if any(isinstance(a, bool) or not isinstance(a, int | np.integer) for a in (axis if several else [axis])):
        raise TypeError(f"axis must be an int, a tuple of ints or None, but is {axis!r}.")
    return tuple(map(int, axis)) if several else int(axis)


def as_sizes(name: str, value: PyTree, axis: Axes) -> PyTree:
    """Return a non-negative scalar or, with an axis, one for each slice."""
    return as_size(name, value) if axis is None else as_weight(name, value)


class Slices:
    """Between an array, and the matrix that has a row for each of its slices."""

    def __init__(self, axis: Any, shape: tuple[int, ...]) -> None:
        given, ndim = np.atleast_1d(axis).tolist(), len(shape)
        self.axes = tuple(a % ndim for a in given if -ndim <= a < ndim)
        if len(set(self.axes)) < len(given):
            fault = "names an axis twice" if len(self.axes) == len(given) else "is out of range"
            raise ValueError(f"axis is {axis}, which {fault} for the variable's array of shape {shape}.")
        self.shape, self.inner = shape, tuple(shape[a] for a in self.axes)
        self.outer = tuple(n for a, n in enumerate(shape) if a not in self.axes)
        self.matrix = math.prod(self.outer), math.prod(self.inner)
        self.order = (*(a for a in range(ndim) if a not in self.axes), *self.axes)

    def rows(self, x: Any) -> Any:
        return x.transpose(self.order).reshape(self.matrix)

    def restored(self, rows: jax.Array) -> jax.Array:
        return rows.reshape(self.outer + self.inner).transpose(np.argsort(self.order))

    def per_slice(self, name: str, value: Any, x: jax.Array) -> jax.Array:
        """A vector, from numbers shaped like a sum of x over the axes, with or without `keepdims`."""
        if np.ndim(value) == len(self.shape) and all(np.shape(value)[a] == 1 for a in self.axes):
            value = jnp.squeeze(jnp.asarray(value), self.axes)
        try:
            return tree.spread(name, value, jax.ShapeDtypeStruct(self.outer, x.dtype)).ravel()
        except ValueError:
            raise ValueError(
                f"{name} must be a scalar or have shape {self.outer}, one for each slice of an array of "
                f"shape {self.shape}, but has shape {np.shape(value)}."
            ) from None

    def per_entry(self, name: str, value: Any, x: jax.Array) -> jax.Array:
        """Rows, from numbers shaped like x or, as the weights of `np.average` may be, like one slice."""
        if np.ndim(value) == len(self.shape):
            return self.rows(tree.spread(name, value, x))
        if np.shape(value) not in ((), self.inner):
            raise ValueError(
                f"{name} must be a scalar, or have the shape of a slice, {self.inner}, or of the variable, "
                f"{self.shape}, but has shape {np.shape(value)}."
            )
        return jnp.broadcast_to(like(value, x), self.outer + self.inner).reshape(self.matrix)


def each_slice(method: Callable[..., Any]) -> Any:
    """Extend a method on one vector to `axis`. The vectors that it returns are joined, and numbers summed."""

    @functools.wraps(method)
    def sliced(self: "Sliceable", x: PyTree, *args: Any, **kwargs: Any) -> Any:
        if self.axis is None:
            return method(self, x, *args, **kwargs)
        return self._over_slices(lambda function, row: method(function, row, *args, **kwargs), x)

    return sliced


class Sliceable(Function):
    """A function that couples a whole vector. With `axis`, each slice of each array is such a vector."""

    # The class's default serves pickles that were made without it.
    axis: Axes = static(default=None, kw_only=True)

    # For each parameter that may differ between slices, the method of `Slices` that stacks it.
    _stacking: ClassVar[dict[str, Callable[..., jax.Array]]] = {}

    def _atom(self) -> tuple[Kind, dict[str, Any]]:
        """The kind of one slice, and its parameters."""
        return Kind.UNKNOWN, {}

    def _stacks(self, x: PyTree) -> Iterator[tuple[Slices, dict[str, jax.Array]]]:
        """For each array of x, its slices and their parameters."""
        given = {name: jax.tree.leaves(_laid_over(name, getattr(self, name), x)) for name in self._stacking}
        for at, leaf in enumerate(map(floating, jax.tree.leaves(x))):
            slices = Slices(self.axis, leaf.shape)
            yield slices, {k: stack(slices, k, given[k][at], leaf) for k, stack in self._stacking.items()}

    def _over_slices(self, method: Callable[..., Any], x: PyTree, *others: PyTree) -> Any:
        def one(parameters: dict[str, jax.Array], *rows: jax.Array) -> Any:
            return method(self.replace(axis=None, **parameters), *rows)

        (leaves, treedef), stacks = leaves_and_structure(x), list(self._stacks(x))
        results = [
            jax.vmap(one)(parameters, *(slices.rows(floating(array)) for array in arrays))
            for (slices, parameters), *arrays in zip(
                stacks, leaves, *map(jax.tree.leaves, others), strict=True
            )
        ]

        def joined(*parts: jax.Array) -> PyTree:
            if parts[0].ndim == 1:
                return tree.total(parts)
            return treedef.unflatten(s.restored(part) for (s, _), part in zip(stacks, parts, strict=True))

        return jax.tree.map(joined, *results)

    def _pool(self, steps: PyTree) -> PyTree:
        if self.axis is None:
            return super()._pool(steps)
        return jax.tree.map(lambda steps: geometric_mean(steps, Slices(self.axis, steps.shape).axes), steps)

    def _prox_pooled(self, x: PyTree, steps: PyTree) -> PyTree:
        if self.axis is None:
            return super()._prox_pooled(x, steps)
        return self._over_slices(Function._prox_pooled, x, steps)

    def _atoms(self, x: PyTree) -> list[Atom]:
        if self.axis is None:
            kind, values = self._atom()
            return atoms.blocks(kind, x, **values)
        found, offset = [], 0
        for slices, parameters in self._stacks(x):
            kind, values = self.replace(**parameters)._atom()
            index = offset + slices.rows(np.arange(math.prod(slices.shape)).reshape(slices.shape))
            found.append(Atom(kind, index, **jax.tree.map(_as_column, values)))
            offset += index.size
        return [atom for atom in found if atom.entries.size]

    def _shown_by(self, per_entry: PyTree) -> PyTree | None:
        """The variable, if a parameter is shaped like it and not like a slice, nor broadcast."""
        shapes = map(np.shape, jax.tree.leaves(per_entry))
        partial = self.axis is not None and any(len(s) <= np.size(self.axis) or 1 in s for s in shapes)
        return None if partial else shaped_parameter(per_entry)

    def _in_any_slice(self, test: Callable[..., Any], per_entry: PyTree, per_slice: PyTree) -> Any:
        """Whether `test(row, number)` ever holds. Without the variable, a row is as long as it was given."""

        if self.axis is None:
            entries = flatten(per_entry)
            return test(entries, like(per_slice, entries))

        def of_array(entries: Any, number: Any) -> jax.Array:
            entries, number = floating(entries), floating(number)
            if entries.ndim <= np.size(np.asarray(self.axis)):
                return jax.vmap(test, (None, 0))(entries.ravel(), number.ravel())
            slices = Slices(self.axis, entries.shape)
            if number.ndim < entries.ndim:
                number = jnp.expand_dims(jnp.array(number, ndmin=len(slices.outer)), slices.axes)
            entries, number = jnp.broadcast_arrays(entries, number)
            rows = Slices(self.axis, entries.shape).rows
            return jax.vmap(test)(rows(entries), rows(number)[:, 0])

        finer = max(per_entry, per_slice, key=lambda p: leaves_and_structure(p)[1].num_nodes)
        pair = (_laid_over("A parameter", p, finer) for p in (per_entry, per_slice))
        return tree.total(jax.tree.map(of_array, *pair)) > 0


def _as_column(value: Any) -> Any:
    return value[:, None] if np.ndim(value) else value


def _laid_over(name: str, parameter: PyTree, x: PyTree) -> PyTree:
    try:
        return jax.tree.broadcast(parameter, x)
    except ValueError as error:
        raise ValueError(f"{name} must be an array, or be structured like the variable.") from error
