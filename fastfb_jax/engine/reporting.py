"""Telling the user about a failed solve."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.checks import is_traced
from fastfb_jax.base.loops import across_batch
from fastfb_jax.engine.solution import Solution, Status
from fastfb_jax.problems import faults
from fastfb_jax.problems.faults import Fault
from fastfb_jax.problems.types import Inclusion, Problem

# Below this many roundings, a warning says that `tol` is out of reach.
REACHABLE_ROUNDINGS = 50


class SolverWarning(UserWarning):
    """An eager `solve` failed, or its input looks like a mistake."""


class SolverError(RuntimeError):
    """A `solve` with `throw=True` failed. Under `jit`, JAX wraps it in its own runtime error."""


_BY_STATUS = {
    Status.MAX_ITER: 'Raise max_iter or tol, go on from it as warm_start, or pass precision="float64".',
    Status.INFEASIBLE: "No point meets the constraints; certificate.dual weights the rows that conflict.",
    Status.UNBOUNDED: "The objective improves without end along certificate.x; a bound may be missing.",
    Status.DIVERGED: (
        "The iterates became infinite or NaN. Check that the problem is convex and finite at x0, "
        "and leave the steps at their defaults."
    ),
}
_BY_FAULT = {
    Fault.EMPTY_DOMAIN: "A lower bound (lb, h_lower) lies above its upper bound, or a set is empty.",
    Fault.INDEFINITE: "P is not positive semidefinite, so the problem is not convex.",
    Fault.NONLINEAR: "A function given as A, B, G or P is not linear; move its constant to the vector.",
    Fault.BAD_PARAMETER: "A weight, step, tolerance or other parameter is outside its admissible range.",
    Fault.NOT_FINITE: "The data, or an array that a function closes over, hold NaN or a misplaced infinity.",
}
ON_MONOTONICITY = (
    " Check that forward is monotone. If it is merely monotone and not cocoercive, as in a game, "
    "leave out beta and method."
)


def warn_of_triangular() -> None:
    message = (
        "P looks triangular. The objective ½xᵀPx uses its symmetric part, (P + Pᵀ)/2; pass the full matrix."
    )
    warnings.warn(message, SolverWarning, stacklevel=3)


def remedy(status: Status, fault: Fault) -> str:
    return _BY_FAULT[fault] if fault else _BY_STATUS[status]


def _message(status: Status, fault: Fault) -> str:
    return f"solve ended with {status.name}. {remedy(status, fault)}"


def report(
    problem: Problem, x0: Any, solution: Solution, fault: Fault, tol: Any, dtype: Any, throw: bool
) -> None:
    """Raise or warn about a failed solve whose status is known."""
    status = Status(int(solution.status))
    if fault == Fault.NOT_FINITE:
        faults.raise_on_bad_values(problem, x0)
    message = _message(status, fault)
    if fault == Fault.NONLINEAR:
        raise ValueError(message)
    if fault == Fault.EMPTY_DOMAIN:
        message += faults.name_crossed_bounds(problem)
    if status == Status.MAX_ITER:
        message += f" The residual is {float(solution.residual):.1e} after {int(solution.iterations)} steps."
        message += _beyond_reach(tol, dtype)
    if status in (Status.MAX_ITER, Status.DIVERGED) and isinstance(problem, Inclusion) and problem.forward:
        message += ON_MONOTONICITY
    message += " For more, print fb.explain(problem, solution)."
    if throw:
        raise SolverError(message)
    warnings.warn(message, SolverWarning, stacklevel=3)


def warn_of_unreachable(tol: Any, dtype: Any) -> None:
    """A known `tol` that rounding rules out is reported even under `jit`, and even if luck meets it."""
    if tol is not None and not is_traced(tol) and float(tol) < np.finfo(dtype).eps:
        warnings.warn(_beyond_reach(tol, dtype).strip(), SolverWarning, stacklevel=3)


def _beyond_reach(tol: Any, dtype: Any) -> str:
    if tol is None or float(tol) >= REACHABLE_ROUNDINGS * np.finfo(dtype).eps:
        return ""
    return (
        f" The tolerance tol = {float(tol):.0e} is below the reach of {dtype.name}, so progress ends first."
    )


def raise_if_failed(status: jax.Array, fault: jax.Array) -> None:
    """Raise from inside a compiled program, with one callback for a whole batch."""

    def check(code: np.ndarray) -> None:
        status, fault = divmod(int(code), len(Fault))
        if status != Status.SOLVED:
            raise SolverError(_message(Status(status), Fault(fault)))

    jax.debug.callback(check, across_batch(jnp.max, status * len(Fault) + fault))


def raise_if_backward_failed(failed: jax.Array) -> None:
    def check(failed: np.ndarray) -> None:
        if failed:
            raise SolverError(
                'The derivative\'s linear solve did not converge. Try smoothing, or precision="float64".'
            )

    jax.debug.callback(check, across_batch(jnp.any, failed))
