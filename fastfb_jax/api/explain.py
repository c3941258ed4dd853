"""A report on a solve."""

import collections
import inspect
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.api.prepare import asks_moderate_accuracy, choices, may_rewrite
from fastfb_jax.api.solve import solve
from fastfb_jax.base import platform, settings
from fastfb_jax.base.checks import as_count, as_positive, as_switch, is_traced
from fastfb_jax.base.struct import leaves_and_structure
from fastfb_jax.diagnostics import explanation
from fastfb_jax.diagnostics.diagnosis import Diagnosis, diagnose
from fastfb_jax.diagnostics.explanation import Report, Run
from fastfb_jax.engine import binding
from fastfb_jax.engine.precision import DOUBLE, Arithmetic, check_precision
from fastfb_jax.engine.solution import Solution, Status
from fastfb_jax.engine.state import Options
from fastfb_jax.linalg import matrices
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems import faults
from fastfb_jax.problems.faults import Fault
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.standardise import check_problem, standardise
from fastfb_jax.problems.types import QP, Problem

_WORST_INSTANCES = 3


def explain(problem: Problem, solution: Solution, **options: Any) -> str:
    """A printable report on a solve, or on the worst instances of a batch. Call it outside `jit`.

    It tells which path ran and why, the residuals and their worst rows and columns, why the solve ended, how
    well conditioned the solution and its derivative are, and what to try. The wording may change.

    Args:
        problem: The problem that was solved. For a batch, its arrays have the batch's leading axes or are
            shared, as in the result of `jax.vmap` over the function that builds it.
        solution: What `solve` returned.
        **options: The options that `solve` was given. A `Solution` does not record them, so without them the
            report assumes the defaults.

    Example:
        >>> problem = fb.QP(jnp.eye(2), jnp.array([-1.0, -2.0]), ub=1.5)
        >>> print(fb.explain(problem, fb.solve(problem)))  # doctest: +ELLIPSIS
        SOLVED after 2 steps...
    """
    check_problem(problem)
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be the result of solve, but is a {type(solution).__name__}.")
    if is_traced((problem, solution, options)):
        raise TypeError(
            "explain needs known values. Return the solution from jit, vmap or grad, and call it then."
        )
    for name in options.keys() - inspect.signature(solve).parameters.keys():
        raise TypeError(f"explain takes the options of solve, and {name!r} is not one.")
    binding.check_choices(options.get("method"), options.get("splitting"))
    check_precision(options.get("precision"))
    placed = isinstance(solution.status, jax.Array)
    device = next(iter(solution.status.devices())).platform if placed else jax.default_backend()
    solution = jax.device_get(solution)
    status, residual = np.asarray(solution.status), np.asarray(solution.residual)
    if not status.ndim:
        return Report(_explain_one(problem, solution, options, device))
    counts = collections.Counter(Status(code).name for code in status.ravel().tolist())
    parts = [
        f"{status.size} instances: " + ", ".join(f"{count} {name}" for name, count in counts.most_common())
    ]
    for flat in np.lexsort((-residual.ravel(), status.ravel() == Status.SOLVED))[:_WORST_INSTANCES]:
        index = tuple(map(int, np.unravel_index(flat, status.shape)))
        one = jax.tree.map(lambda leaf, index=index: leaf[index], solution)
        report = _explain_one(_instance(problem, status.shape, index, one), one, options, device)
        parts.append(f"Instance {index[0] if len(index) == 1 else index}: {report}")
    return Report("\n\n".join(parts))


def _form(problem: Problem, solution: Solution, moderate: bool = True, rewrite: bool = False) -> Form:
    form = standardise(problem, solution.x, None, moderate, rewrite)[0]
    if Layout.of(solution.dual) != form.g.layout:
        raise ValueError(
            f"solution has a dual shaped {Layout.of(solution.dual)}, but this problem needs {form.g.layout}."
        )
    return form


def _instance(
    problem: Problem, batch: tuple[int, ...], index: tuple[int, ...], solution: Solution
) -> Problem:
    """One problem of a batch. All arrays have the batch's axes, or else as few as make the shapes fit."""
    leaves, treedef = leaves_and_structure(problem)
    stacked = [at for at, leaf in enumerate(leaves) if np.shape(leaf)[: len(batch)] == batch]
    choices = (
        chosen for count in range(len(stacked) + 1) for chosen in itertools.combinations(stacked, count)
    )

    def fits(candidate: Problem) -> None:
        form = _form(candidate, solution)
        x = form.f.layout.flatten(solution.x)
        if form.objective(form.f.prox(x, 1.0), form.nearest_feasible(form.constraint(x))).ndim:
            raise ValueError

    for chosen in itertools.chain([tuple(stacked)] * (len(stacked) == len(leaves)), choices):
        candidate = treedef.unflatten(leaf[index] if at in chosen else leaf for at, leaf in enumerate(leaves))
        try:
            jax.eval_shape(fits, candidate)
        except (ValueError, TypeError):
            continue
        return candidate
    raise ValueError(f"problem does not fit a batch of solutions shaped {batch}.")


@jax.jit
def _diagnose(
    form: Form, x: jax.Array, dual: jax.Array, tol: Any, wanted: Any
) -> tuple[Diagnosis, jax.Array]:
    x, dual, tol = (jnp.asarray(v, form.dtype) for v in (x, dual, tol))
    found = Arithmetic(np.dtype(form.dtype), DOUBLE, True).run(diagnose, form, x, dual, tol, wanted)
    return found, faults.worst(found.fault, faults.vector_fault(form, x))


def _explain_one(problem: Problem, solution: Solution, options: dict[str, Any], device: str) -> str:
    scale, restart, adapt, polish = (
        bool(options.get(name, True)) for name in ("scale", "restart", "adapt", "polish")
    )
    max_iter = as_count("max_iter", options["max_iter"]) if "max_iter" in options else None
    rescue = as_switch("rescue", options.get("rescue"))
    asked = Options(max_iter or settings.MAX_ITER, scale, restart, adapt, polish)
    asked = asked._replace(precision=options.get("precision"), rescue=rescue)
    given = as_positive("tol", options.get("tol"))
    chosen = [*map(options.get, ("method", "splitting", "prepared"))]
    form = _form(problem, solution, asks_moderate_accuracy(asked, given, *chosen), may_rewrite(*chosen))
    plan = choices(form, asked, *chosen).plans[platform.whose_code(device)]
    tol = float(given or plan.tol)
    run = Run(
        form=form,
        plan=plan,
        polish=asked.polish,
        rewrites=may_rewrite(*chosen),
        prepared=options.get("prepared") is not None,
        tol=tol,
        max_iter=max_iter,
        row_names=_row_names(problem, form),
    )
    x, dual = form.f.layout.flatten(solution.x), form.own_dual(form.g.layout.flatten(solution.dual))
    found, fault = jax.device_get(_diagnose(form, x, dual, tol, solution.status <= Status.MAX_ITER))
    detail = faults.name_crossed_bounds(problem)
    try:
        faults.raise_on_bad_values(problem)
    except ValueError as error:
        detail = f" {error}"
    if solution.status == Status.INVALID_INPUT and not fault:
        fault = Fault.BAD_PARAMETER
    return explanation.describe(run, solution, found, Fault(int(fault)), detail)


def _row_names(problem: Problem, form: Form) -> tuple[tuple[str, int], ...] | None:
    if not isinstance(problem, QP):
        return None
    height = (
        0 if problem.A is None else matrices.as_operator("A", problem.A, form.f.layout, form.dtype)[1].size
    )
    return ("A", height), ("G", form.b.size - height)
