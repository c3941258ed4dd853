"""Our solver's answer to a case, at default settings."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fastfb_jax as fb
from benchmarks.differential.cases import Arrays, Case


class Answer(NamedTuple):
    status: fb.Status
    x: np.ndarray
    iterations: int
    gradient: Arrays


@functools.partial(jax.jit, static_argnames=("build", "precision"))
def _solve(data: Arrays, w: jax.Array, build: Callable[[Arrays], Any], precision: str | None) -> tuple:
    options = {} if precision is None else {"precision": precision}

    def loss(data: Arrays) -> tuple[jax.Array, fb.Solution]:
        problem = build(data)
        # Nothing in a closure shows the variable's shape.
        start = jnp.zeros_like(w) if isinstance(problem.h, fb.Smooth) else None
        solution = fb.solve(problem, start, **options)
        return w @ solution.x, solution

    gradient, solution = jax.grad(loss, has_aux=True)(data)
    return solution.status, solution.x, solution.iterations, gradient


def solve(case: Case, precision: str | None = None) -> Answer:
    """x64 is on only for float64 data, as it is for a user who never changed JAX's settings."""
    with jax.enable_x64(case.w.dtype == np.float64):
        status, x, iterations, gradient = jax.device_get(_solve(case.data, case.w, case.build, precision))
    return Answer(fb.Status(int(status)), x, int(iterations), gradient)
