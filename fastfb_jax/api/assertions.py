"""`checkify.check` in a user's functions.

JAX cannot carry an error out of the solver's loops, which also try points far from any iterate. So the solver
runs the functions without their checks, and these are made at the start and at the result.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base.struct import instances
from fastfb_jax.compat.closures import Traced, with_checks
from fastfb_jax.functions.base import Function, is_users
from fastfb_jax.functions.retyped import retyped
from fastfb_jax.problems.form import Form


def has_checks(form: Form) -> bool:
    if not any(map(is_users, instances(Function, form))):
        return any(function.has_checks for function in instances(Traced, form))
    x = jnp.zeros(form.f.layout.size, form.dtype)
    return Traced(functools.partial(check, form, x), x).has_checks


def unchecked(form: Form) -> Form:
    """A staged function leaves out its checks, so a user's subclass is staged too."""
    terms = {name: getattr(form, name) for name in ("f", "g", "smooth")}
    return form.replace(
        **{name: t and t.replace(function=retyped(t.function, form.dtype)) for name, t in terms.items()}
    )


def check(form: Form, start: jax.Array, result: jax.Array) -> None:
    """Call each function for the sake of its checks. The compiler drops the rest."""
    form, start, result = lax.stop_gradient((with_checks(form), start, result))
    for x in start, result:
        form.gradient(x), form.f.prox(x, 1.0), form.g.prox(form.constraint(x), 1.0)
    if form.has_objective:
        form.objective(result, form.nearest_feasible(form.constraint(result)))
