"""Several results from one kernel.

XLA's CPU backend compiles a kernel for each array, however small, and repeats in each the cheap operations
that they share. For a small problem those kernels set the compile time. The one operation that it compiles
with several results is a joint reduction, so arrays that are each summed with zero in one share a kernel.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base import platform, settings
from fastfb_jax.base.struct import leaves_and_structure
from fastfb_jax.compat import tracing

Tree = TypeVar("Tree")


def fuse(tree: Tree, scalars_only: bool = False) -> Tree:
    """The same values, from one kernel for the scalars and one for each short length. Not differentiable."""
    leaves, treedef = leaves_and_structure(tree)
    groups: dict[tuple[int, ...], dict[int, Any]] = {}
    for leaf in leaves:
        small = 0 < np.size(leaf) <= settings.JOINT_REDUCTION and np.ndim(leaf) < (1 if scalars_only else 2)
        if small and tracing.is_tracer(leaf) and isinstance(leaf.dtype, np.dtype):
            groups.setdefault(leaf.shape, {})[id(leaf)] = leaf
    fused: dict[int, Any] = {}
    for group in groups.values():
        if len(group) > 1:
            fused.update(zip(group, _add_zero(list(group.values())), strict=True))
    return treedef.unflatten(fused.get(id(leaf), leaf) for leaf in leaves)


def as_carry(tree: Tree) -> Tree:
    """The start of a loop. A GPU would otherwise launch a copy for each scalar, to give it its own buffer."""
    if platform.known() in ("cpu", None):
        return tree
    leaves, treedef = leaves_and_structure(tree)
    scalars = [at for at, leaf in enumerate(leaves) if np.ndim(leaf) == 0]
    own = dict(zip(scalars, _add_zero([jnp.asarray(leaves[at]) for at in scalars]), strict=True))
    return treedef.unflatten(own.get(at, leaf) for at, leaf in enumerate(leaves))


def _add_zero(arrays: list[jax.Array]) -> list[jax.Array]:
    zeros = [np.zeros((), array.dtype) for array in arrays]
    pairs = [
        lax.pad(lax.broadcast(array, (1,)), zero, [(0, 1, 0)] + [(0, 0, 0)] * array.ndim)
        for array, zero in zip(arrays, zeros, strict=True)
    ]
    return lax.reduce(pairs, zeros, _add, (0,))


def _add(left: list[jax.Array], right: list[jax.Array]) -> list[jax.Array]:
    pairs = zip(left, right, strict=True)
    return [lax.bitwise_or(a, b) if a.dtype == jnp.bool_ else lax.add(a, b) for a, b in pairs]
