"""An answer's errors in natural units, and the verdict on it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

import fastfb_jax as fb
from benchmarks.differential.cases import GRADIENT_FLOOR, Arrays, Case
from benchmarks.differential.families import make_case
from benchmarks.differential.solver import Answer, solve

VERDICTS = ("right", "undecided", "false", "wrong gradient", "NaN gradient", "no reference")


class Result(NamedTuple):
    """`errors` holds those of "x", "optimality" and "gradient" that were judged."""

    verdict: str
    status: fb.Status
    iterations: int
    errors: dict[str, float]
    worst_data: str | None  # where the gradient's error is largest
    note: str

    def __str__(self) -> str:
        errors = "".join(f", {name} error {error:.1e}" for name, error in self.errors.items())
        place = f" in {self.worst_data}" if self.worst_data else ""
        return f"{self.status.name} after {self.iterations} steps{errors}{place} ({self.note})"


def limits(case: Case, precision: str | None) -> dict[str, float]:
    if precision == "float32":
        return {"x": 1e-2, "optimality": 1e-3, "gradient": 5e-2}
    return {"x": 1e-3, "optimality": 1e-5 if case.w.dtype == np.float64 else 1e-3, "gradient": 1e-2}


def x_error(case: Case, x: np.ndarray) -> float:
    """Each entry's error is relative to that entry, or to its unit if that is larger."""
    right = case.reference.x
    return float(np.max(abs(x - right) / np.maximum(abs(right - case.origin), case.x_unit)))


def gradient_errors(case: Case, gradient: Arrays) -> dict[str, float]:
    """For each array that has a derivative, the largest error of a block, relative to that block."""
    errors = {}
    for name, right in (case.reference.gradient or {}).items():
        judged = ~np.isnan(right)
        unit, labels = case.data_units[name][judged], case.blocks[name][judged]
        size, error = unit * abs(right[judged]), unit * abs(gradient[name] - right)[judged]
        if judged.any():
            scale = np.full(labels.max() + 1, GRADIENT_FLOOR)
            np.maximum.at(scale, labels, size)
            errors[name] = float(np.max(error / scale[labels]))
    return errors


def judge(case: Case, answer: Answer, precision: str | None = None) -> Result:
    reference, limit = case.reference, limits(case, precision)
    finite = all(np.isfinite(value).all() for value in answer.gradient.values())
    errors, worst = {}, None
    if answer.status == reference.status == fb.Status.SOLVED:
        if reference.unique:
            errors["x"] = x_error(case, answer.x)
        if case.optimality_error:
            errors["optimality"] = case.optimality_error(answer.x, reference.x)
        if finite and (by_name := gradient_errors(case, answer.gradient)):
            worst = max(by_name, key=by_name.get)
            errors["gradient"] = by_name[worst]
    # Written so that a NaN error fails.
    failed = {name for name, error in errors.items() if not error < limit[name]}
    decided = answer.status not in (fb.Status.MAX_ITER, fb.Status.DIVERGED)
    if failed - {"gradient"} or (decided and reference.status not in (None, answer.status)):
        verdict = "false"
    elif not finite:
        verdict = "NaN gradient"
    elif reference.status is None or (answer.status == fb.Status.SOLVED and not errors):
        verdict = "no reference"
    elif not decided:
        verdict = "undecided"
    else:
        verdict = "wrong gradient" if failed else "right"
    return Result(verdict, answer.status, answer.iterations, errors, worst, case.note)


def verdicts(family: str, seeds: Iterable[int], precision: str | None = None) -> Iterator[tuple[int, Result]]:
    for seed in seeds:
        case = make_case(family, seed)
        yield seed, judge(case, solve(case, precision), precision)
