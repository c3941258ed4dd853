"""SCS in a Python loop, keeping its factorisation where the matrices are shared."""

from functools import partial

import scs

from benchmarks.speed.cases import Case
from benchmarks.speed.forms import conic
from benchmarks.speed.problems import Batch
from benchmarks.speed.solvers import Answer, AtTolerance, Ready


def setup(case: Case, batch: Batch, variant: str = "") -> AtTolerance:
    forms = [conic(instance, batch.cone) for instance in batch]
    backend = scs.LinearSolver.CPU_DENSE if variant == "dense" else scs.LinearSolver.AUTO

    def call(tol: float) -> Answer:
        solver, xs, steps = None, [], []
        for form in forms:
            if solver is not None and "P" in batch.shared:
                solver.update(b=form.d, c=form.q)
            else:
                data = {"P": form.P, "A": form.K, "b": form.d, "c": form.q}
                cone = {"z": form.zeros, "l": form.inequalities, "q": list(form.cones)}
                solver = scs.SCS(data, cone, eps_abs=tol, eps_rel=tol, verbose=False, linear_solver=backend)
            result = solver.solve(warm_start=False)
            xs.append(result["x"][: form.size].copy())
            steps.append(result["info"]["iter"])
        return Answer(xs, steps=steps)

    return lambda tol: Ready(partial(call, tol))
