"""Doing the work on a problem's matrices ahead of its solves."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from fastfb_jax.base import loops, meshes, platform, settings
from fastfb_jax.base.ambient import relaxed
from fastfb_jax.base.checks import is_traced
from fastfb_jax.base.struct import PyTree
from fastfb_jax.engine import binding, run
from fastfb_jax.engine.plan import Plan, loop_splitting, plan
from fastfb_jax.engine.precision import DOUBLE, Extended, check_precision
from fastfb_jax.engine.run import Prepared
from fastfb_jax.engine.scales import MODERATE_TOL
from fastfb_jax.engine.state import Algorithm, Options
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.methods.base import Method
from fastfb_jax.problems import faults
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.problems.standardise import as_start, check_problem, standardise
from fastfb_jax.problems.types import Problem
from fastfb_jax.splittings.base import Splitting


@relaxed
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
    A solve that asks for another precision does this work again. So does one whose h is a quadratic but no
    plain `LeastSquares` or `Quadratic`, because its weights are then in the matrices.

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
        source = lax.stop_gradient(standardise(problem, x0, rewrite=splitting is None)[0]), splitting
        return loops.varying_only_as(source, _prepare(*loops.varying(source), precision))

    return meshes.automatic(staged)(problem, x0, splitting)


@functools.partial(jax.jit, static_argnames="precision")
def _prepare(form: Form, given: Splitting | None, precision: str | None) -> Prepared | Extended:
    options = Options(settings.MAX_ITER, True, True, True, True, default=given is None, precision=precision)
    splitting = loop_splitting(form, given)
    splitting.check(form)
    # The result's type shows its plan, so the platform cannot be left to the compiler.
    chosen = plan(form, options, platform.whose_code(jax.default_backend()), given)

    def work(structure: Structure, splitting: Splitting) -> Extended:
        prepared = run.prepare(structure, splitting, options, chosen, reused=True, deferred=False)
        return Extended(prepared.replace(asked=given is not None, rewrites=given is None))

    prepared = chosen.arithmetic._replace(chosen=False).run(
        work, form.structure, tree.cast(splitting, form.dtype)
    )
    return prepared if chosen.arithmetic.widens else prepared.high


def _unwrapped(prepared: Prepared | Extended) -> Prepared:
    return prepared.high if isinstance(prepared, Extended) else prepared


def _made_in(prepared: Prepared | Extended) -> Any:
    return DOUBLE if isinstance(prepared, Extended) else prepared.scaling.columns.dtype


class Choices(NamedTuple):
    """What the arguments of `solve` come to."""

    options: Options
    splitting: Splitting  # of the general loop
    plans: dict[str, Plan]  # by platform


def choices(
    form: Form,
    options: Options,
    method: Method | None,
    splitting: Splitting | None,
    prepared: Prepared | Extended | None,
) -> Choices:
    if prepared is None:
        given = splitting or (method._splitting(form) if method else None)
    else:
        found = _unwrapped(prepared)
        # A stored `Prepared` may not say whether its splitting was asked for.
        given = (
            found.splitting
            if found.asked or type(found.splitting) is not type(loop_splitting(form, None))
            else None
        )
    options = options._replace(default=method is None and given is None)
    plans = {
        name: plan(form, options, name, given, prepared and _made_in(prepared)) for name in platform.PLATFORMS
    }
    return Choices(options, loop_splitting(form, given), plans)


def may_rewrite(
    method: Method | None, splitting: Splitting | None, prepared: Prepared | Extended | None
) -> bool:
    """Whether the solver may move terms into the matrices. `prepared` has settled that."""
    return method is None and splitting is None if prepared is None else _unwrapped(prepared).rewrites


def asks_moderate_accuracy(options: Options, tol: Any, *chosen: Any) -> bool:
    """Whether `solve` is asked for nothing that needs a factor, nor for a method, splitting or `prepared`."""
    reachable = tol is None or (not is_traced(tol) and bool(np.float32(tol) >= np.float32(MODERATE_TOL)))
    return reachable and options.precision != "float64" and all(choice is None for choice in chosen)


def fitting(form: Form, chosen: Choices, prepared: Prepared | Extended | None) -> Prepared | Extended | None:
    """Check `prepared` against a form. It is left out if it was made in another arithmetic.

    So it is where the matrices hold weights, which may have changed.
    """
    if prepared is None or form.is_rewritten:
        return None
    found, first_order = _unwrapped(prepared), chosen.plans["cpu"]._replace(algorithm=Algorithm.FAST_FB)
    splitting, options = tree.cast(found.splitting, form.dtype), chosen.options._replace(scale=True)
    expected = jax.eval_shape(
        lambda: run.prepare(form.structure, splitting, options, first_order, True, found.setup.is_deferred)
    )
    fits = Layout.of(expected) == Layout.of(found.replace(exact=None, asked=False, rewrites=False))
    # A stored `Prepared` may hold a dense factor for a problem whose pattern is known. It is left out.
    patterned = any(m.pattern is not None for m in form.structure.kkt_system().maps)
    if not (fits or (patterned and Layout.of(expected.scaling) == Layout.of(found.scaling))):
        raise ValueError("prepared was made for a problem with other shapes or terms.")
    arithmetic = first_order.arithmetic
    usable = (
        fits
        and _made_in(prepared) == arithmetic.inner
        and (arithmetic.widens or not isinstance(prepared, Extended))
    )
    return prepared if usable else None
