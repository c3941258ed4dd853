"""Proximal gradient steps of Barzilai-Borwein length (Wright, Nowak and Figueiredo, 2009).

They need neither a factor nor a Lipschitz constant. Without a line search they may not converge, so their
result is only ever a guess of the support.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form

# The share of the gradient to which continuation scales f up.
CONTINUATION = 0.5


class Iterate(NamedTuple):
    x: jax.Array
    gradient: jax.Array
    length: jax.Array  # of the next step, as a multiple of the metric

    @classmethod
    def at(cls, form: Form, x: jax.Array) -> "Iterate":
        return cls(x, form.gradient(x), jnp.ones((), form.dtype))


def step(form: Form, metric: jax.Array, old: Iterate, continuation: bool) -> Iterate:
    """With `continuation`, f is scaled up while the gradient is far steeper, so that x stays sparse."""
    steps = old.length * metric
    argument = old.x - steps * old.gradient
    if continuation:
        slopes = old.gradient, form.primal_prox(argument, steps)[1]
        steepest, steepest_of_f = tally(peaks=[jnp.sqrt(metric) * slope for slope in slopes])
        steps *= jnp.maximum(CONTINUATION * first_positive(steepest / steepest_of_f), 1)
    x = form.f.prox(argument, steps)
    change, gradient = x - old.x, form.gradient(x)
    square, curvature = tally(sums=[change**2 / metric, change * (gradient - old.gradient)])
    return Iterate(x, gradient, first_positive(square / curvature, old.length))
