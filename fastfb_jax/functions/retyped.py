"""A user's subclass of `Function`, run in another dtype than the data's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fastfb_jax.base.struct import PyTree, map_nodes, static
from fastfb_jax.compat.closures import Traced
from fastfb_jax.functions.base import Function, is_users
from fastfb_jax.functions.calculus import Wrapper
from fastfb_jax.linalg import tree


def retyped(root: Function, data_dtype: Any) -> Function:
    """Wrap each function in a tree whose class is not the library's own. Its leaves are already converted."""
    if is_users(root):
        return Retyped(root, data_dtype)
    return map_nodes(Function, lambda node: retyped(node, data_dtype), root, below=True)


class Retyped(Wrapper):
    """Its author's code may fix a dtype or draw random numbers, so it is staged as the data would have it."""

    data_dtype: Any = static()

    def _run(self, method: Callable[..., PyTree], *args: PyTree) -> PyTree:
        def example(leaf: Any) -> Any:
            if not tree.is_floating(leaf):
                return jax.typeof(leaf)
            return jax.typeof(leaf).update(dtype=self.data_dtype)

        # The variable goes last, where `Traced` reads the dtype.
        arguments, dtype = (self.function, *args[::-1]), tree.common_dtype(args[0])
        with jax.enable_x64(self.data_dtype == np.float64):
            staged = Traced(lambda f, *rest: method(f, *rest[::-1]), *jax.tree.map(example, arguments))
        constants = [c.astype(dtype) if c.dtype == self.data_dtype else c for c in staged.constants]
        return staged.replace(constants=constants)(*arguments)

    def __call__(self, x: PyTree) -> jax.Array:
        return self._run(type(self.function).__call__, x)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self._run(type(self.function).prox, x, tree.cast(step, tree.common_dtype(x)))

    def _prox_pooled(self, x: PyTree, steps: PyTree) -> PyTree:
        return self._run(type(self.function)._prox_pooled, x, steps)

    def _penalty(self, x: PyTree) -> jax.Array:
        return self._run(type(self.function)._penalty, x)
