"""A problem in some of its variables, with the others held where they are."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import PyTree
from fastfb_jax.functions.base import Function
from fastfb_jax.linalg.operators import Dense
from fastfb_jax.linalg.products import dot
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.terms import Term


class Restricted(Function):
    """A function of the chosen entries. A group that they cut must be zero in the others."""

    whole: Term
    held: jax.Array
    chosen: jax.Array

    def _among(self, others: jax.Array, values: jax.Array) -> jax.Array:
        return others.at[self.chosen].set(values, unique_indices=True)

    def __call__(self, x: PyTree) -> jax.Array:
        return self.whole.penalty(self._among(self.held, x))

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        steps = self._among(jnp.ones_like(self.held), step)
        return self.whole.prox(self._among(self.held, x), steps)[self.chosen]

    def _prox_pooled(self, x: PyTree, steps: PyTree) -> PyTree:
        return self.prox(x, steps)

    @property
    def separable(self) -> bool:
        return self.whole.separable


class Known(NamedTuple):
    """A point with its products, which are costly in all columns."""

    x: jax.Array
    misfit: jax.Array  # Bx − c
    constraint: jax.Array  # Kx − b
    gradient: jax.Array  # ∇h(x)

    @classmethod
    def at(cls, form: Form, x: jax.Array) -> "Known":
        misfit = form.misfit(x)
        return cls(x, misfit, form.constraint(x), form.gradient(x, misfit))


def restrict(form: Form, at: Known, chosen: jax.Array) -> tuple[Form, Callable[[jax.Array], Known]]:
    """The problem, whose objective differs by a constant, and the way back, which updates all but ∇h.

    The matrices must be dense, and h quadratic.
    """
    structure, part = form.structure, at.x[chosen]
    K, B = (m.gathered(chosen) for m in (structure.K, structure.B))
    P, kept = None if structure.P is None else structure.P.gathered(chosen)[:, chosen], B
    if structure.B.shape[0] and (P is not None or len(chosen) <= structure.B.shape[0]):
        # BᵀB is then the smaller matrix.
        P, kept = dot(B, B.T) if P is None else P + dot(B, B.T), B[:, :0]
    f = Term(Restricted(form.f, at.x, chosen), Layout.vector(len(chosen)))
    structure = structure.replace(
        K=Dense(K.T),
        P=None if P is None else Dense(P),
        B=Dense(kept.T),
        f_outline=f,
        free=structure.free[chosen],
    )
    q = at.gradient[chosen] if P is None else at.gradient[chosen] - dot(P, part)

    def extend(x: jax.Array) -> Known:
        return at._replace(
            x=at.x.at[chosen].set(x),
            misfit=at.misfit + dot(x - part, B),
            constraint=at.constraint + dot(x - part, K),
        )

    b, c = dot(part, K) - at.constraint, dot(part, kept)
    return form.replace(structure=structure, f=f, b=b, q=q, c=c, box=None), extend
