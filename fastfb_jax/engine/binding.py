"""Pairing a method with a splitting, and checking a user's steps against the method's bound."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base.checks import is_traced
from fastfb_jax.base.struct import PyTree
from fastfb_jax.compat import tracing
from fastfb_jax.methods.base import Method
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point
from fastfb_jax.problems.scaling import unit_scaling
from fastfb_jax.problems.standardise import standardise
from fastfb_jax.problems.types import Problem
from fastfb_jax.splittings.base import Split, Splitting, Steps, Violation, lipschitz_bounds
from fastfb_jax.splittings.forward_backward import ForwardBackward
from fastfb_jax.splittings.primal_dual import PrimalDual


def check_choices(method: Any, splitting: Any) -> None:
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be an instance such as FastFB(), but is {method!r}.")
    if not isinstance(splitting, Splitting | None):
        raise TypeError(f"splitting must be an instance such as PrimalDual(), but is {splitting!r}.")


def published_splitting(form: Form) -> Splitting:
    """The splitting that the paper uses for a problem of this kind."""
    return PrimalDual() if form.b.size else ForwardBackward()


def check_pair(form: Form, method: Method, splitting: Splitting) -> None:
    splitting.check(form)
    method._check(form, splitting)


def check_steps(
    problem: Problem,
    x0: PyTree,
    method: Method | Callable[[Form, Splitting], Method],
    splitting: Splitting | None,
    like: PyTree = None,
) -> Any:
    """Raise if a user's step is beyond its bound. If that is not yet known, return whether it is within.

    `method` may be a rule that chooses one.
    """
    if isinstance(method, Method):
        splitting = splitting or method._own_splitting()
    if splitting is None or not splitting.fixed:
        return True
    # Data that a jitted function closes over are known, so the error need not wait for the program to run.
    with jax.ensure_compile_time_eval():
        form, x = standardise(problem, x0, like)
        if form.structure.quadratic or form.lipschitz is not None:
            form, x = _without_vectors(form), _blank(x)
    method = method if isinstance(method, Method) else method(form, splitting)
    known = not is_traced((form, x, method, splitting))
    with tracing.evaluating(known):
        violation = _violation(*lax.stop_gradient((form, x, method, splitting)))
    if violation is None:
        return True
    if is_traced(violation):
        return ~(violation.value >= violation.bound)
    value, bound = float(violation.value), float(violation.bound)
    if value >= bound:
        raise ValueError(violation.message.format(value=value, bound=bound, formula=method._bound) + ".")
    return True


def _blank(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), leaf.dtype), tree)


def _without_vectors(form: Form) -> Form:
    """Zero what the bound does not depend on, so that tracing it does not hide the bound."""
    blank = _blank(form)
    structure = blank.structure.replace(K=form.K, P=form.structure.P, B=form.structure.B)
    return blank.replace(structure=structure, lipschitz=form.lipschitz)


@jax.jit
def _violation(form: Form, x: jax.Array, method: Method, splitting: Splitting) -> Violation | None:
    check_pair(form, method, splitting)
    setup = splitting.setup(form.structure, unit_scaling(form.structure), False)
    return splitting.violation(setup, lipschitz_bounds(form, setup, x).lower, method.step_limit())


def bind_plainly(form: Form, x: jax.Array, method: Method, splitting: Splitting) -> tuple[Split, PyTree]:
    """The split with no scaling and the paper's default steps, and z₀ with zero duals."""
    scaling = lax.stop_gradient(unit_scaling(form.structure))
    setup = splitting.setup(form.structure, scaling, False)
    # Default steps are constants to a derivative; a factorisation is not.
    setup = setup._replace(norm=lax.stop_gradient(setup.norm))
    lipschitz = lipschitz_bounds(*lax.stop_gradient((form, setup, x))).upper
    steps = Steps(primal_weight=splitting.plain_primal_weight(scaling), lipschitz=lipschitz)
    zeros = jnp.zeros_like(form.b)
    start = Point.of(x=x, mu=jnp.zeros_like(x), u=zeros, dual=zeros)
    factor = splitting.factor(form.structure, setup, steps)
    split = splitting.bind(form, setup, steps, method.step_limit(), factor, start)
    return split, split.lift(start)
