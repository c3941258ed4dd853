"""What a device mesh changes. Without one, nothing here adds an operation."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, PartitionSpec

from fastfb_jax.base import platform
from fastfb_jax.base.struct import PyTree, some_leaves


def _mesh_of(tree: PyTree) -> AbstractMesh:
    """The mesh in force, or else the one that some leaf was placed on. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    placed = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((mesh for mesh in placed if not mesh.empty), current) if current.empty else current


def device_count(tree: PyTree) -> int:
    """Over how many devices the compiler may spread these arrays."""
    mesh, target = _mesh_of(tree), platform.target()
    # Shardings that are given to `jit` alone do not always show in the types.
    if mesh.empty:
        return (target and target.devices) or jax.device_count()
    return math.prod(size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)


def automatic(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, with the compiler choosing the shardings along explicit axes.

    One instance's results are replicated. The batch axis of an enclosing `vmap` keeps its sharding.
    """

    def wrapped(*args: PyTree) -> PyTree:
        mesh = _mesh_of(args)
        if not mesh.explicit_axes:
            return function(*args)
        arrays, merged = some_leaves(args, (isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(args)))
        auto: dict[str, Any] = {"axes": mesh.explicit_axes, "out_sharding": PartitionSpec()}
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(lambda arrays: function(*merged(arrays)), **auto)(arrays)

    return wrapped
