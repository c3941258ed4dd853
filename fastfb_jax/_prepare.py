"""Doing the work on a problem's matrices ahead of its solves."""

import functools
from typing import Any

import jax
from jax import lax

from fastfb_jax._defaults import choose_splitting
from fastfb_jax.base import loops, meshes
from fastfb_jax.base.struct import PyTree
from fastfb_jax.engine import binding, run
from fastfb_jax.engine.precision import DOUBLE, SINGLE, Arithmetic, Extended, check_precision, choose
from fastfb_jax.engine.run import Prepared
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems import faults
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.standardise import as_start, check_problem, standardise
from fastfb_jax.problems.types import Problem
from fastfb_jax.splittings.base import Splitting


def prepare(
    problem: Problem,
    x0: PyTree | None = None,
    *,
    splitting: Splitting | None = None,
    precision: str | None = None,
) -> Prepared | Extended:
    """Check, scale and factorise a problem's matrices once, for many solves with new vectors.

    The result is a pytree. Vectors, bounds and weights may change from solve to solve. Residuals are
    always measured on the problem that is solved, so changed matrices can cost steps, or convergence, but
    cannot pass a wrong answer. `splitting` and `precision` are as in `solve`, which then follows them.
    A solve that asks for another precision does this work again.

    Example:
        >>> problem = fb.QP(jnp.eye(2), jnp.zeros(2), A=[1, 1], b=1)
        >>> prepared = fb.prepare(problem)
        >>> print(fb.solve(problem.replace(q=jnp.array([0.0, -0.5])), prepared=prepared).x.round(6))
        [0.25 0.75]
    """
    check_problem(problem)
    binding.check_choices(None, splitting)
    check_precision(precision)
    x0 = as_start(x0)
    faults.raise_on_bad_values(problem, x0)

    def staged(problem: Problem, x0: PyTree, splitting: Splitting | None) -> Prepared | Extended:
        source = lax.stop_gradient(standardise(problem, x0)[0]), splitting
        return loops.varying_only_as(source, _prepare(*loops.varying(source), precision))

    return meshes.automatic(staged)(problem, x0, splitting)


@functools.partial(jax.jit, static_argnames="precision")
def _prepare(form: Form, splitting: Splitting | None, precision: str | None) -> Prepared | Extended:
    splitting = choose_splitting(form, None, splitting)
    splitting.check(form)
    # The result's type shows its arithmetic, so the platform cannot be left to the compiler.
    precision = precision or ("float32" if (jax.default_backend(), form.dtype) == ("tpu", SINGLE) else None)
    arithmetic = choose(form, splitting, precision)._replace(chosen=False)
    prepared = arithmetic.run(
        lambda structure, splitting: Extended(run.prepare(structure, splitting, None, reused=True)),
        form.structure,
        tree.cast(splitting, form.dtype),
    )
    return prepared if arithmetic.widens else prepared.high


def unwrapped(prepared: Prepared | Extended) -> Prepared:
    return prepared.high if isinstance(prepared, Extended) else prepared


def _made_in(prepared: Prepared | Extended) -> Any:
    return DOUBLE if isinstance(prepared, Extended) else prepared.scaling.columns.dtype


def precision_of(
    form: Form,
    splitting: Splitting,
    precision: str | None,
    polish: bool,
    prepared: Prepared | Extended | None,
) -> Arithmetic:
    """The arithmetic of a solve. Unless it is given, float32 data take that of `prepared`."""
    arithmetic = choose(form, splitting, precision, polish)
    if prepared is None or precision is not None or form.dtype == DOUBLE:
        return arithmetic
    return arithmetic._replace(inner=_made_in(prepared))


def fitting(
    form: Form, arithmetic: Arithmetic, prepared: Prepared | Extended | None
) -> Prepared | Extended | None:
    """Check `prepared` against a form. It is left out if it was made in another arithmetic."""
    if prepared is None:
        return None
    found = unwrapped(prepared)
    splitting = tree.cast(found.splitting, form.dtype)
    expected = jax.eval_shape(lambda: run.prepare(form.structure, splitting, None, reused=True))
    fits = Layout.of(expected) == Layout.of(found)
    # A stored `Prepared` may hold a dense factor for a problem whose pattern is known. It is left out.
    patterned = any(m.pattern is not None for m in form.structure.kkt_system().maps)
    if not (fits or (patterned and Layout.of(expected.scaling) == Layout.of(found.scaling))):
        raise ValueError("prepared was made for a problem with other shapes or terms.")
    usable = (
        fits
        and _made_in(prepared) == arithmetic.inner
        and (arithmetic.widens or not isinstance(prepared, Extended))
    )
    return prepared if usable else None
