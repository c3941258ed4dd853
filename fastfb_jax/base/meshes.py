"""What a device mesh changes. Without one, nothing here adds an operation."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, PartitionSpec

from fastfb_jax.base.struct import PyTree, leaves_and_structure


def _mesh_of(tree: PyTree) -> AbstractMesh:
    """The mesh in force, or else the one that some leaf was placed on. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    placed = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((mesh for mesh in placed if not mesh.empty), current) if current.empty else current


def device_count(tree: PyTree) -> int:
    """Over how many devices the compiler may spread these arrays."""
    mesh = _mesh_of(tree)
    # Shardings that are given to `jit` alone do not always show in the types.
    if mesh.empty:
        return jax.device_count()
    return math.prod(size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)


def if_partitioned(tree: PyTree, several: Callable[[], PyTree], single: Callable[[], PyTree]) -> PyTree:
    """`several()` if the program runs on several devices. Without a mesh, only its lowering shows that."""
    return lax.cond(_partitioned.bind(), several, single) if _mesh_of(tree).empty else several()


def _lower_partitioned(ctx: Any) -> list[Any]:
    return [mlir.ir_constant(np.bool_(getattr(ctx.module_context.axis_context, "num_devices", 2) > 1))]


_partitioned = core.Primitive("fastfb_partitioned")
_partitioned.def_impl(lambda: np.True_)
_partitioned.def_abstract_eval(lambda: jax.core.ShapedArray((), np.dtype(bool)))
mlir.register_lowering(_partitioned, _lower_partitioned)


def automatic(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, with the compiler choosing the shardings along explicit axes.

    One instance's results are replicated. The batch axis of an enclosing `vmap` keeps its sharding.
    """

    def wrapped(*args: PyTree) -> PyTree:
        mesh = _mesh_of(args)
        if not mesh.explicit_axes:
            return function(*args)
        leaves, treedef = leaves_and_structure(args)
        arrays = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

        def of_arrays(arrays: dict[int, jax.Array]) -> PyTree:
            return function(*treedef.unflatten(arrays.get(index, leaf) for index, leaf in enumerate(leaves)))

        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(
                arrays
            )

    return wrapped
