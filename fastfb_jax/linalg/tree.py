"""Pytrees of arrays as vectors."""

import functools
import itertools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base.struct import PyTree, Scalar, leaves_and_structure
from fastfb_jax.linalg.reductions import add_up, tally


def combine(*terms: tuple[Scalar, PyTree]) -> PyTree:
    """The linear combination Σ cᵢ·treeᵢ of `(cᵢ, treeᵢ)` pairs."""
    coefficients, trees = zip(*terms, strict=True)

    def leaf(*arrays: jax.Array) -> jax.Array:
        products = (jnp.asarray(c, a.dtype) * a for c, a in zip(coefficients, arrays, strict=True))
        return functools.reduce(operator.add, products)

    return jax.tree.map(leaf, *trees)


def subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, a, b)


def total(tree: PyTree) -> jax.Array:
    """The sum of every entry."""
    sums = (
        add_up(leaf) if is_floating(leaf) else jnp.sum(leaf)
        for leaf in map(jnp.asarray, jax.tree.leaves(tree))
    )
    return functools.reduce(operator.add, sums)


def inner(a: PyTree, b: PyTree) -> jax.Array:
    return total(jax.tree.map(operator.mul, a, b))


def root(square: jax.Array) -> jax.Array:
    """A square root that is zero, with derivative zero, at and below zero."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def norm(tree: PyTree) -> jax.Array:
    """The Euclidean norm, with derivative zero at zero."""
    return root(inner(tree, tree))


def largest(*arrays: jax.Array) -> jax.Array:
    """The largest magnitude in any of the arrays; zero if they are empty. It has no derivative."""
    return functools.reduce(jnp.maximum, tally(peaks=lax.stop_gradient(arrays)))


def spread(name: str, parameter: PyTree, x: PyTree) -> PyTree:
    """Broadcast a parameter to the structure, shapes and dtypes of `x`, never the other way round."""

    def fit(value: Any, leaf: jax.Array) -> jax.Array:
        shape, target = np.shape(value), np.shape(leaf)
        if len(shape) > len(target) or any(a not in (1, b) for a, b in zip(shape[::-1], target[::-1])):  # noqa: B905
            raise ValueError(f"{name} has shape {shape}, which does not fit a variable of shape {target}.")
        return jnp.broadcast_to(jnp.asarray(value, jnp.result_type(leaf, float)), target)

    values, treedef = leaves_and_structure(parameter)
    try:
        branches = treedef.flatten_up_to(x)
    except ValueError as error:
        raise ValueError(f"{name} must be a scalar, or be structured like the variable.") from error
    return treedef.unflatten(
        jax.tree.map(functools.partial(fit, value), branch)
        for value, branch in zip(values, branches, strict=True)
    )


def _is_vector(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.ndim == 1


class Layout(NamedTuple):
    """Where the leaves of a pytree lie in one flat vector."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(tuple(getattr(leaf, "shape", ())) for leaf in leaves))

    @classmethod
    def vector(cls, size: int) -> "Layout":
        return cls(jax.tree.structure(0), ((size,),))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def example(self, dtype: Any) -> PyTree:
        """A pytree of shapes and dtypes, for tracing."""
        return self.treedef.unflatten(jax.ShapeDtypeStruct(shape, dtype) for shape in self.shapes)

    def flatten(self, tree: PyTree) -> jax.Array:
        pieces = [leaf if _is_vector(leaf) else jnp.ravel(leaf) for leaf in self.treedef.flatten_up_to(tree)]
        return pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces)

    def unflatten(self, vector: jax.Array) -> PyTree:
        if self.shapes == (vector.shape,):
            return self.treedef.unflatten([vector])
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        return self.treedef.unflatten(
            vector[start:stop].reshape(shape) for (start, stop), shape in zip(edges, self.shapes, strict=True)
        )

    def __str__(self) -> str:
        return str(self.treedef.unflatten(map(str, self.shapes))).replace("'", "")


def common_dtype(tree: PyTree) -> Any:
    """The float dtype that the leaves promote to. Integers and Python scalars have no say."""
    voters = {
        leaf.dtype
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not jax.typeof(leaf).weak_type
    }
    single = bool(voters) and np.dtype(np.float64) not in voters
    return jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """Convert the floating leaves to one dtype."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_floating(leaf) else leaf, tree)


def is_floating(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)
