"""Norms that couple entries."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.checks import as_weight, is_traced
from fastfb_jax.base.struct import PyTree, Scalar, static
from fastfb_jax.functions.atoms import Atom, Kind
from fastfb_jax.functions.balls import project_l1_ball
from fastfb_jax.functions.base import Function
from fastfb_jax.functions.common import (
    Axes,
    are_weights,
    as_size,
    flatten,
    floating,
    geometric_mean,
    like,
    magnitude,
    nonzero,
    one_array,
    polar,
    share_of_length,
    unflatten,
)
from fastfb_jax.functions.slices import Sliceable, Slices, as_axis, as_sizes, each_slice
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.indexing import take


def shorten(x: jax.Array, length: jax.Array, direction: jax.Array, amount: jax.Array) -> jax.Array:
    """Move a vector toward zero. The strict test keeps the derivative at 1 where the amount is zero."""
    return jnp.where(length < amount, 0, x - amount * direction)


class Norm(Function):
    """A weight times a norm."""

    weight: PyTree

    _finite = _nonnegative = True

    def __init__(self, weight: Scalar = 1.0) -> None:
        self.weight = as_size("weight", weight)

    def _amount(self, step: Scalar, x: jax.Array) -> jax.Array:
        if np.ndim(step) != 0:
            raise ValueError(f"step must be a scalar, as {type(self).__name__} is not separable.")
        return like(step, x) * like(self.weight, x)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return d, self(d)

    def _admissible(self) -> Any:
        return are_weights(self.weight)


class _VectorNorm(Sliceable, Norm):
    _stacking: ClassVar = {"weight": Slices.per_slice}

    def __init__(self, weight: PyTree = 1.0, *, axis: Axes = None) -> None:
        self.axis = as_axis(axis)
        self.weight = as_sizes("weight", weight, axis)


class L2(_VectorNorm):
    """weight·‖x‖₂, over every entry of the variable.

    With `axis`, as in `Simplex`, it is the sum of the slices' norms, each of which may have a weight.

    Example:
        >>> print(fb.L2().prox(jnp.array([3.0, 4.0]), 2.5))
        [1.5 2. ]
    """

    @each_slice
    def __call__(self, x: PyTree) -> jax.Array:
        vector = flatten(x)
        return like(self.weight, vector) * polar(vector)[0][0]

    @each_slice
    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        vector = flatten(x)
        return unflatten(shorten(vector, *polar(vector), self._amount(step, vector)), x)

    @property
    def _sparse(self) -> bool:
        return self.axis is not None

    def _atom(self) -> tuple[Kind, dict[str, Any]]:
        return Kind.BALL, {"upper": self.weight, "conjugate": True}


class LInf(_VectorNorm):
    """weight·max |xᵢ|, over every entry of the variable.

    With `axis`, as in `Simplex`, it is the sum of the slices' norms, each of which may have a weight.

    Example:
        >>> print(fb.LInf().prox(jnp.array([3.0, -2.5, 1.0]), 1.5))
        [ 2. -2.  1.]
    """

    @each_slice
    def __call__(self, x: PyTree) -> jax.Array:
        vector = flatten(x)
        return like(self.weight, vector) * jnp.max(magnitude(vector))

    @each_slice
    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        vector = flatten(x)
        return unflatten(vector - project_l1_ball(vector, self._amount(step, vector)), x)


class GroupLasso(Norm):
    """Σ weightⱼ·‖x of group j‖₂, over groups that do not overlap.

    Args:
        weight: A non-negative scalar, or one weight for each group.
        axis: Each group runs along this axis, in every array of the variable. The default is the last.
        groups: In place of `axis`, labels 0, 1, … shaped like the variable, which is one array.
            They are part of the compiled program.

    Example:
        >>> print(fb.GroupLasso()(jnp.array([[3.0, 4.0], [0.0, 1.0]])))
        6.0
        >>> print(fb.GroupLasso(groups=[0, 1, 0]).prox(jnp.array([3.0, 1.0, 4.0]), 2.5))
        [1.5 0.  2. ]
    """

    axis: int = static()
    labels: tuple[tuple[int, ...], bytes] | None = static()

    _sparse = True

    def __init__(self, weight: PyTree = 1.0, *, axis: int | None = None, groups: Any = None) -> None:
        if axis is not None and groups is not None:
            raise ValueError("Give axis or groups, not both.")
        if not isinstance(axis, int | np.integer | None):
            raise TypeError(f"axis must be an int, but is {axis!r}.")
        self.weight = as_weight("weight", weight)
        self.axis = -1 if axis is None else int(axis)
        self.labels = None if groups is None else _as_labels(groups)
        if groups is not None and np.shape(self.weight) not in ((), (int(np.max(groups)) + 1,)):
            raise ValueError(
                f"weight must be a scalar, or have one entry for each of {np.max(groups) + 1} groups."
            )

    def _variable(self) -> PyTree | None:
        return None if self.labels is None else np.zeros(self.labels[0])

    def _reduce(self, kind: str, x: jax.Array) -> jax.Array:
        """The "add" or "max" of each labelled group, starting from zero."""
        groups = self._groups(x)
        return getattr(jnp.zeros(groups.max() + 1, x.dtype).at[groups], kind)(x)

    def _groups(self, x: PyTree) -> np.ndarray:
        assert self.labels is not None
        shape, data = self.labels
        if one_array(self, x, 1).shape != shape:
            raise ValueError(f"groups has shape {shape}, but the variable has shape {x.shape}.")
        return np.frombuffer(data, np.int32).reshape(shape)

    def _expand(self, per_group: jax.Array, x: jax.Array) -> jax.Array:
        """Values of the groups, in a shape that broadcasts against `x`."""
        return jnp.expand_dims(per_group, self.axis) if self.labels is None else per_group[self._groups(x)]

    def _polar(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The length of each group, and the directions."""
        x = floating(x)
        if self.labels is None:
            if not -x.ndim <= self.axis < x.ndim:
                raise ValueError(f"axis is {self.axis}, but the variable has an array of shape {x.shape}.")
            length, direction = polar(x, self.axis)
            return jnp.squeeze(length, self.axis), direction
        scale = nonzero(self._reduce("max", jnp.abs(jax.lax.stop_gradient(x))))
        x = x / self._expand(scale, x)
        length = tree.root(self._reduce("add", x * x))
        return scale * length, x * self._expand(jnp.where(length == 0, 0, 1 / nonzero(length)), x)

    def _lengths(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda x: self._polar(x)[0], x)

    def __call__(self, x: PyTree) -> jax.Array:
        lengths = self._lengths(x)
        return tree.inner(tree.spread("weight", self.weight, lengths), lengths)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        if any(np.ndim(leaf) for leaf in jax.tree.leaves(step)):
            raise ValueError("step must be a scalar, as GroupLasso is not separable.")
        return self._prox_pooled(x, tree.spread("step", step, x))

    def _pool(self, steps: PyTree) -> PyTree:
        if self.labels is None:
            return jax.tree.map(lambda steps: geometric_mean(steps, self.axis), steps)
        counts = like(np.bincount(self._groups(steps).ravel()).clip(1), steps)
        return self._expand(jnp.exp(self._reduce("add", jnp.log(steps)) / counts), steps)

    def _prox_pooled(self, x: PyTree, steps: PyTree) -> PyTree:
        def shrink(x: jax.Array, weight: jax.Array, steps: jax.Array) -> jax.Array:
            if self.labels is None and x.size:
                x, step = floating(x), jax.lax.index_in_dim(steps, 0, self.axis % x.ndim)
                return x - x * share_of_length(step * self._expand(weight, x), x, self.axis)
            length, direction = self._polar(x)
            return shorten(x, self._expand(length, x), direction, steps * self._expand(weight, x))

        weights = tree.spread("weight", self.weight, jax.eval_shape(self._lengths, x))
        return jax.tree.map(shrink, x, weights, steps)

    def _atoms(self, x: PyTree) -> list[Atom]:
        weights, found, offset = tree.spread("weight", self.weight, jax.eval_shape(self._lengths, x)), [], 0
        for leaf, weight in zip(jax.tree.leaves(x), jax.tree.leaves(weights), strict=True):
            for groups, index in self._stacks(leaf):
                radii = take(weight.ravel(), groups)[:, None]
                found.append(Atom(Kind.BALL, offset + index, upper=radii, conjugate=True))
            offset += leaf.size
        return found

    def _stacks(self, x: jax.Array) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each size of group, the groups and their entries."""
        if self.labels is None:
            index = Slices(self.axis, x.shape).rows(np.arange(x.size).reshape(x.shape))
            return [(np.arange(len(index)), index)] if x.size else []
        labels = self._groups(x).ravel()
        order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
        return [
            (np.flatnonzero(sizes == size), order[sizes[labels[order]] == size].reshape(-1, size))
            for size in np.unique(sizes[sizes > 0])
        ]


def _as_labels(groups: Any) -> tuple[tuple[int, ...], bytes]:
    """Labels in a hashable form."""
    if is_traced(groups):
        raise TypeError("groups fixes the compiled program, so it cannot be traced. Use a NumPy array.")
    groups = np.asarray(groups)
    if groups.dtype.kind not in "iu" or groups.ndim == 0 or groups.size == 0 or groups.min() < 0:
        raise ValueError("groups must be an array of non-negative integer labels, one for each entry.")
    return groups.shape, groups.astype(np.int32).tobytes()
