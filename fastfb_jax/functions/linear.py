"""A linear function."""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_number_tree
from fastfb_jax.base.struct import PyTree
from fastfb_jax.functions.atoms import Atom
from fastfb_jax.functions.base import Function, shaped_parameter
from fastfb_jax.functions.calculus import Tilted, Zero
from fastfb_jax.functions.common import everywhere
from fastfb_jax.linalg import tree


class Linear(Function):
    """⟨c, x⟩, for a scalar c or arrays shaped like the variable. It can be `h`, `f` or `g`.

    Example:
        >>> problem = fb.Composite(fb.Simplex(), fb.Linear(jnp.array([3.0, 1.0, 2.0])))
        >>> print(fb.solve(problem).x.round(6))
        [0. 1. 0.]
    """

    c: PyTree

    separable = _smooth = True

    def __init__(self, c: PyTree) -> None:
        self.c = as_number_tree("c", c)

    def _tilted(self, x: PyTree) -> Tilted:
        return Tilted(Zero(), tree.spread("c", self.c, x))

    def __call__(self, x: PyTree) -> jax.Array:
        return self._tilted(x)(x)

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self._tilted(x).prox(x, step)

    def _variable(self) -> PyTree | None:
        return shaped_parameter(self.c)

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        return self._tilted(d)._recession(d)

    def _atoms(self, x: PyTree) -> list[Atom]:
        return self._tilted(x)._atoms(x)

    def _admissible(self) -> Any:
        return everywhere(jnp.isfinite, self.c)
