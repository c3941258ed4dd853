"""The words of `explain`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from fastfb_jax.autodiff.linear_solve import linear_solver
from fastfb_jax.base import settings
from fastfb_jax.base.struct import instances
from fastfb_jax.diagnostics.diagnosis import Diagnosis, Entries
from fastfb_jax.engine import reporting
from fastfb_jax.engine.plan import Plan, has_large_matrices
from fastfb_jax.engine.precision import SINGLE, Arithmetic
from fastfb_jax.engine.solution import Solution, Status
from fastfb_jax.engine.state import Algorithm
from fastfb_jax.engine.termination import stall_level
from fastfb_jax.functions.atoms import Kind
from fastfb_jax.functions.smooth import LeastSquares, Quadratic
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.operators import probe
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems.faults import Fault
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.scaling import hessian_diagonal
from fastfb_jax.splittings.linearised import Linearised
from fastfb_jax.splittings.primal_dual import PrimalDual

# Rounding of the data that may cost x more than this share is worth a word of advice.
SENSITIVE = 1e-3
# So is another spelling, after this many steps.
SLOW_STEPS = 100

_LISTED = 3


class Report(str):
    """Text that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


class Run(NamedTuple):
    """What is known of how a solve ran."""

    form: Form
    plan: Plan
    polish: bool
    rewrites: bool  # whether the solver was free to move terms
    prepared: bool
    tol: float
    max_iter: int | None
    row_names: tuple[tuple[str, int], ...] | None  # for a QP, its two matrices and their heights

    @property
    def arithmetic(self) -> Arithmetic:
        return self.plan.arithmetic


def describe(run: Run, solution: Solution, found: Diagnosis, fault: Fault, detail: str) -> str:
    """The report on one instance. `detail` names the argument at fault, if there is one."""
    status = Status(int(solution.status))
    lines = _plan(run)
    if status in (Status.SOLVED, Status.MAX_ITER):
        lines += _residuals(run, found)
        lines += [("ending", _ending(run, solution)), *_conditioning(run, found)]
        lines += [("try", advice) for advice in _advice(run, solution, found)]
    else:
        lines += [*_certificate(run, solution), ("try", reporting.remedy(status, fault) + detail)]
    head = (
        f"{status.name} after {int(solution.iterations)} steps, with residual {float(solution.residual):.1e}"
    )
    return "\n".join([f"{head} (tol {run.tol:.0e})", *(f"  {label:<15}{text}" for label, text in lines)])


def _plan(run: Run) -> list[tuple[str, str]]:
    plan, (data, inner, _), why = run.plan, run.plan.arithmetic, run.plan.reasons
    # `solve` tunes PrimalDual into classes that the user has no name for.
    name = "PrimalDual" if issubclass(plan.splitting, PrimalDual | Linearised) else plan.splitting.__name__
    factor = "None: the steps are matrix-free" + ("" if run.polish else ", and polish is off")
    if plan.kkt is not None:
        polished = run.polish and plan.algorithm is not Algorithm.ACTIVE_SET
        factor = plan.kkt[0].upper() + plan.kkt[1:] + (". Newton polishing is on" if polished else "")
    batch = f"Under vmap, instances run {plan.batch.value}"
    if plan.reusing_batch is not plan.batch:
        batch += f"; with shared matrices {plan.reusing_batch.value}"
    return [
        ("path", f"{plan.algorithm.value}, because {why.algorithm}."),
        ("splitting", f"{name}, because {why.splitting}."),
        ("factor", f"{factor}."),
        ("precision", f"{data.name} data, {inner.name} arithmetic, {why.precision}."),
        ("batch", f"{batch}."),
        ("rescue", f"{'In' if plan.rescue else 'Not in'} a traced program: {why.rescue}."),
    ]


def _name(layout: Layout, root: str, index: int) -> str:
    """An entry of a flat vector, as the user would index it."""
    for path, leaf in jax.tree.leaves_with_path(layout.example(SINGLE)):
        parts = (".real", ".imag") if leaf.dtype.kind == "c" else ("",)
        entry, part = divmod(index, len(parts))
        if entry < leaf.size:
            place = ", ".join(map(str, np.unravel_index(entry, leaf.shape)))
            return f"{root}{jax.tree_util.keystr(path)}{f'[{place}]' if place else ''}{parts[part]}"
        index -= leaf.size * len(parts)
    raise IndexError(index)


def _row(run: Run, index: int) -> str:
    if run.row_names is None:
        return _name(run.form.g.layout, "(Ax)", index)
    (first, height), (second, _) = run.row_names
    return f"{first}[{index}]" if index < height else f"{second}[{index - height}]"


def _column(run: Run, index: int) -> str:
    return _name(run.form.f.layout, "x", index)


def _largest(values: Any) -> list[int]:
    sizes = np.nan_to_num(np.abs(values), nan=np.inf)
    return [int(index) for index in np.argsort(-sizes, kind="stable")[:_LISTED] if sizes[index] > 0]


def _residuals(run: Run, found: Diagnosis) -> list[tuple[str, str]]:
    def worst(entries: Entries, name: Any) -> str:
        listed = (
            f"{name(run, i)} is off by {abs(entries.absolute[i]):.1e} ({entries.relative[i]:.0e} relative)"
            for i in _largest(entries.relative)
        )
        return ", ".join(listed) or "none is off"

    primal, dual = (np.max(entries.relative, initial=0) for entries in (found.rows, found.columns))
    gap = f"gap {found.gap:.1e}" if run.form.has_objective else "no gap without an objective"
    return [
        ("residuals", f"primal {primal:.1e}, dual {dual:.1e}, {gap}"),
        ("worst rows", worst(found.rows, _row) if run.form.b.size else "there are no rows"),
        ("worst columns", worst(found.columns, _column)),
    ]


def _certificate(run: Run, solution: Solution) -> list[tuple[str, str]]:
    parts = (
        ("conflict", run.form.g.layout.flatten(solution.certificate.dual), _row),
        ("ray", run.form.f.layout.flatten(solution.certificate.x), _column),
    )
    return [
        (label, ", ".join(f"{name(run, i)} with weight {float(weights[i]):.2g}" for i in _largest(weights)))
        for label, weights, name in parts
        if np.any(weights)
    ]


def _ran_out(run: Run, solution: Solution) -> bool:
    """A `Solution` does not record `max_iter`. Without it, only a stop at the level of rounding is early."""
    steps = int(solution.iterations)
    if run.max_iter is not None or steps >= settings.MAX_ITER:
        return steps >= (run.max_iter or settings.MAX_ITER)
    if run.plan.algorithm is Algorithm.INTERIOR:
        return bool(solution.residual > settings.NEAR_SOLUTION)
    midway = run.plan.algorithm is not Algorithm.ACTIVE_SET and steps % settings.CHUNK
    return bool(midway or solution.residual > stall_level(SINGLE if run.form.b.size else run.arithmetic.data))


def _ending(run: Run, solution: Solution) -> str:
    if solution.success:
        return "The residual met the tolerance."
    if _ran_out(run, solution):
        if run.plan.algorithm is Algorithm.INTERIOR and run.max_iter is None:
            return f"The steps ran out if max_iter was {int(solution.iterations)}, or else stopped gaining."
        return "The steps ran out."
    text = "Rounding ended progress"
    if solution.residual <= run.tol and run.arithmetic.inner == SINGLE:
        text += ": the residual is small, but in float32 x could still be more than 1% off"
    elif run.arithmetic.widens:
        text += ", or float32 cannot hold the answer"
    return text + (f", unless max_iter was {int(solution.iterations)}." if run.max_iter is None else ".")


def _data_error(run: Run, found: Diagnosis) -> float:
    return float(found.conditioning.of_x * np.finfo(run.arithmetic.data).eps)


def _conditioning(run: Run, found: Diagnosis) -> list[tuple[str, str]]:
    of_x, of_system, solvable, flat, redundant, kinks = found.conditioning
    derivative = f"It is found by {linear_solver(run.form, run.plan.algorithm is Algorithm.ACTIVE_SET)}"
    if not solvable:
        return [
            ("conditioning", "The linearised system is too ill-conditioned to estimate."),
            ("derivative", f"{derivative}, which failed on a trial, so it may be NaN."),
        ]
    solution = (
        f"The condition number of x is about {of_x:.0e} after equilibration, so rounding the data to "
        f"{run.arithmetic.data.name} can move it by {_data_error(run, found):.0e} of its size."
    )
    derivative += f", with a condition number of about {of_system:.0e}."
    if flat:
        solution += " x is not unique, to working precision."
        derivative += " The system is singular, so it is the least-squares derivative."
    if redundant:
        solution += " The active rows are redundant, so dual is not unique."
    if kinks:
        derivative += f" It is one-sided: {kinks} of the bounds and kinks are met with a zero multiplier."
    return [("conditioning", solution), ("derivative", derivative)]


def _advice(run: Run, solution: Solution, found: Diagnosis) -> list[str]:
    advice, conditioning = [], found.conditioning
    if not solution.success:
        if _ran_out(run, solution):
            advice.append("Raise max_iter, or go on with warm_start=solution.")
        else:
            advice.append(f"Accept this point, or raise tol above {float(solution.residual):.0e}.")
            if run.arithmetic.widens:
                advice.append("If x is far larger than the differences that matter, move the origin.")
            if conditioning.redundant and run.row_names:
                advice.append("Remove rows that repeat others up to rounding.")
        if not run.polish:
            advice.append("Leave polish on.")
        if run.arithmetic.inner == SINGLE:
            advice.append('Pass precision="float64".')
        elif run.arithmetic.widens and not _ran_out(run, solution):
            advice.append("Build the data in float64.")
        if run.form.field is not None:
            advice.append(reporting.ON_MONOTONICITY.strip())
        advice.append("Bring the worst rows and columns to units like those of the others.")
    if conditioning.flat or not conditioning.solvable:
        advice.append("Add a small ridge to the objective, or differentiate with smoothing.")
    elif _data_error(run, found) > SENSITIVE:
        advice.append("Regularise the problem, or build its data in float64.")
    return [*advice, *(_respellings(run, solution) if run.rewrites else ())] or ["Nothing is amiss."]


def _respellings(run: Run, solution: Solution) -> Iterator[str]:
    """What to write where the same problem has a faster spelling."""
    form, slow, (of_f, of_g) = run.form, solution.iterations > SLOW_STEPS, run.form.outlines()
    if run.prepared and form.is_rewritten:
        yield "Write h as one LeastSquares or Quadratic. Others may hold weights, so prepared is not used."
    if instances(LeastSquares | Quadratic, (form.f, form.g)):
        yield "Move LeastSquares and Quadratic into h. As f or g, they take a linear solve in every step."
    if form.smooth and not form.is_rewritten and _acts_quadratic(form, form.f.layout.flatten(solution.x)):
        yield "h acts as a quadratic. If it is one, write it as LeastSquares or Quadratic."
    if has_large_matrices(form) and form.g.function._smooth and of_g.piecewise and of_g.curved:
        yield "Write g(Ax − b) as h=LeastSquares(A, b), with its weights in A and b. Steps then cost less."
    if slow and form.b.size and not form.has_curvature and of_f.of_kind(Kind.SIMPLEX):
        yield "Write Simplex as Box(0, None), with its sums in A. A sparse LP takes interior-point steps."
    if slow and form.structure.P and 4 * (count := _named_residuals(form)) > len(form.q):
        yield (
            f"Eliminate the {count} variables that only name a residual, as those of CVXPY's sum_squares do. "
            "Write LeastSquares, or in CVXPY a quad_form of the variable itself."
        )


@jax.jit
def _acts_quadratic(form: Form, x: jax.Array) -> jax.Array:
    """Whether the Hessian is the same here and far away."""
    v = probe(len(x), x.dtype)
    here, away = (form.hessian_product(at, v) for at in (x, x + 10 * (1 + tree.largest(x)) * v))
    return tree.largest(here - away) < SENSITIVE * tree.largest(here)


@jax.jit
def _named_residuals(form: Form) -> jax.Array:
    """How many free variables with curvature appear in one equality, and in no other row."""
    structure, pattern = form.structure, form.K.entrywise(lambda entry: (entry != 0).astype(entry.dtype))
    rows = pattern.column_sums(form.dtype)
    equalities = pattern.adjoint(structure.equality_rows.astype(form.dtype))
    return ((rows == 1) & (equalities == 1) & structure.free & (hessian_diagonal(structure) > 0)).sum()
