"""Clarabel in a Python loop."""

from functools import partial
from typing import Any

import clarabel
import numpy as np

from benchmarks.speed.cases import Case
from benchmarks.speed.forms import Conic, conic
from benchmarks.speed.problems import Batch
from benchmarks.speed.solvers import Answer, AtTolerance, Ready


def _start(form: Conic, tol: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    cones = [clarabel.ZeroConeT(form.zeros), clarabel.NonnegativeConeT(form.inequalities)]
    cones += map(clarabel.SecondOrderConeT, form.cones)
    return clarabel.DefaultSolver(form.P, form.q, form.K, form.d, cones, settings)


def solve_conic(form: Conic, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """x and the dual."""
    solution = _start(form, tol).solve()
    return np.array(solution.x[: form.size]), np.array(solution.z)


def setup(case: Case, batch: Batch) -> AtTolerance:
    forms = [conic(instance, batch.cone) for instance in batch]

    def call(tol: float) -> Answer:
        solver, xs = None, []
        for form in forms:
            if solver is not None and "P" in batch.shared:
                solver.update(q=form.q, b=form.d)
            else:
                solver = _start(form, tol)
            xs.append(solver.solve().x[: form.size])
        return Answer(xs)

    return lambda tol: Ready(partial(call, tol))
