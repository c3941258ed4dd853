"""Doing the work on a problem's matrices ahead of its solves."""

from typing import Any

import jax
from jax import lax

from fastfb_jax._defaults import choose_splitting
from fastfb_jax.base import loops, meshes
from fastfb_jax.base.struct import PyTree
from fastfb_jax.engine import binding, run
from fastfb_jax.engine.run import Prepared
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems import faults
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.standardise import as_start, check_problem, standardise
from fastfb_jax.problems.types import Problem
from fastfb_jax.splittings.base import Splitting


def prepare(problem: Problem, x0: PyTree | None = None, *, splitting: Splitting | None = None) -> Prepared:
    """Check, scale and factorise a problem's matrices once, for many solves with new vectors.

    The result is a pytree. Vectors, bounds and weights may change from solve to solve. Residuals are
    always measured on the problem that is solved, so changed matrices can cost steps, or convergence, but
    cannot pass a wrong answer.

    Example:
        >>> problem = fb.QP(jnp.eye(2), jnp.zeros(2), A=[1, 1], b=1)
        >>> prepared = fb.prepare(problem)
        >>> print(fb.solve(problem.replace(q=jnp.array([0.0, -0.5])), prepared=prepared).x.round(6))
        [0.25 0.75]
    """
    check_problem(problem)
    binding.check_choices(None, splitting)
    x0 = as_start(x0)
    faults.raise_on_bad_values(problem, x0)

    def staged(problem: Problem, x0: PyTree, splitting: Splitting | None) -> Prepared:
        source = lax.stop_gradient(standardise(problem, x0)[0]), splitting
        return loops.varying_only_as(source, _prepare(*loops.varying(source)))

    return meshes.automatic(staged)(problem, x0, splitting)


@jax.jit
def _prepare(form: Form, splitting: Splitting | None) -> Prepared:
    splitting = choose_splitting(form, None, splitting)
    splitting._check(form)
    return run.prepare(form.structure, tree.cast(splitting, form.dtype), scale=True, reused=True)


def check_prepared(form: Form, prepared: Prepared) -> None:
    expected = jax.eval_shape(
        lambda: run.prepare(form.structure, prepared.splitting, scale=True, reused=True)
    )
    if _outline(expected) != _outline(prepared):
        raise ValueError("prepared was made for a problem with other shapes, terms or dtype.")


def _outline(prepared: Prepared) -> Any:
    return Layout.of(prepared), [leaf.dtype for leaf in jax.tree.leaves(prepared)]
