"""The first carry of a loop of warm-started solves."""

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base import loops, meshes
from fastfb_jax.base.ambient import relaxed
from fastfb_jax.base.struct import PyTree
from fastfb_jax.engine.solution import Certificate, Solution, Status
from fastfb_jax.problems import faults
from fastfb_jax.problems.standardise import as_start, check_problem, standardise
from fastfb_jax.problems.types import Problem


@relaxed
def cold_start(problem: Problem, x0: PyTree | None = None) -> Solution:
    """A `warm_start` that acts as none, so that it can begin a `scan`. It runs no solver.

    It has the structure, shapes and dtypes of `solve(problem, x0)`. Its status is `MAX_ITER`, after no steps
    and with an infinite residual. A solve that is given it starts cold, from `x0` if there is one.

    Example:
        >>> problem = fb.QP(jnp.eye(2), jnp.zeros(2), A=[1, 1], b=1)
        >>> def step(previous, b):
        ...     solution = fb.solve(problem.replace(b=b), warm_start=previous)
        ...     return solution, solution.x[0]
        >>> print(jax.lax.scan(step, fb.cold_start(problem), jnp.array([1.0, 3.0]))[1].round(6))
        [0.5 1.5]
    """
    check_problem(problem)
    x0 = as_start(x0)
    faults.raise_on_bad_values(problem, x0)

    def blank(problem: Problem, x0: PyTree) -> Solution:
        # Only the layouts are read, so the data are not touched.
        form = jax.eval_shape(lambda: standardise(problem, x0, moderate=True)[0])
        variable, zero = form.f.layout, jnp.zeros((), form.dtype)
        x, dual = (layout.unflatten(jnp.full(layout.size, zero)) for layout in (variable, form.g.layout))
        start = Solution(
            x=x if x0 is None else variable.unflatten(variable.flatten(x0).astype(form.dtype)),
            dual=dual,
            objective=zero if form.has_objective else None,
            residual=zero + jnp.inf,
            iterations=jnp.int32(0),
            status=jnp.int32(Status.MAX_ITER),
            certificate=Certificate(x, dual),
            step_ratio=zero,
        )
        # Each leaf has a buffer of its own, so that a loop may donate them.
        start = jax.tree.map(jnp.copy, lax.stop_gradient(start))
        return loops.varying_only_as((form, x0), loops.varying(start))

    return meshes.automatic(blank)(problem, x0)
