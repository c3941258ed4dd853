"""Time a batch through a CVXPY layer, with the gradient in every parameter, beside cvxpylayers."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fastfb_jax as fb
from benchmarks.common import Stopped, Worker, describe_machine, markdown_table
from benchmarks.layers import problems
from benchmarks.publishing import choose_cases, publish
from benchmarks.speed.cells import NOTHING, duration, error, ratio
from benchmarks.speed.run import alternate
from benchmarks.speed.solvers import OURS

ACCURACY, GRADIENT_ACCURACY, TIMEOUT = 1e-4, 1e-3, 240
CASES: dict[str, tuple[str, problems.Make, int, int]] = {
    "portfolio": ("128 portfolios of 30 assets", problems.portfolio, 128, 30),
    "control": ("128 controllers of horizon 10", problems.control, 128, 10),
    "entropy": ("128 capped softmaxes of 20 entries", problems.entropy, 128, 20),
    "logistic": ("one logistic regression of 40 × 5", problems.logistic, 1, 5),
    "sdp": ("32 correlation matrices of order 8", problems.correlation, 32, 8),
}
LABELS = {
    OURS: "fastfb_jax",
    "SCS": "diffcp with SCS",
    "CLARABEL": "diffcp with Clarabel",
    "MOREAU": "Moreau",
}
HEADER = ("work", "solver", "time", "ratio", "first call", "tolerance", "error of x", "of the gradient")


def model_of(case: str) -> problems.Model:
    _, make, batch, size = CASES[case]
    return make(np.random.default_rng(0), batch, size)


def batched(model: problems.Model, solver: str, tol: float | None) -> Callable[..., Any]:
    arguments = model.problem, model.parameters, [model.variable]
    if solver == OURS:
        return jax.vmap(fb.cvxpy_layer(*arguments), model.axes)
    from cvxpylayers.jax import CvxpyLayer

    gaps = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
    if solver == "MOREAU":
        # Left to choose, it takes its active-set method, which is slower here and ignores cones.
        return CvxpyLayer(*arguments, solver=solver, solver_args={"solver": "ipm", "ipm_settings": gaps})
    options = {"eps": tol} if solver == "SCS" else gaps
    options |= {"solve_method": solver, "mode": "dense"}
    return CvxpyLayer(*arguments, solver="DIFFCP", solver_args=options)


def turns(case: str, solver: str, reference: problems.Reference) -> Iterator[dict[str, Any]]:
    """In a process of its own: the loosest tolerance that is accurate, and then each call's time."""
    jax.config.update("jax_enable_x64", solver != OURS)
    warnings.simplefilter("ignore")
    values, best = list(map(jnp.asarray, model_of(case).values)), None
    for tol in [None] if solver == OURS else 10.0 ** -np.arange(4, 13, 2):
        # A second layer of cvxpylayers on one problem can give wrong answers, so each gets its own.
        began, layer = time.perf_counter(), batched(model_of(case), solver, tol and float(tol))

        def loss(values: list[jax.Array], layer: Any = layer) -> tuple[jax.Array, jax.Array]:
            (x,) = layer(*values)
            return jnp.sum(reference.weights * x), x

        # diffcp cannot run under `jit`.
        call = (jax.jit if solver in (OURS, "MOREAU") else lambda f: f)(jax.grad(loss, has_aux=True))
        gradients, x = jax.block_until_ready(call(values))
        first, errors = time.perf_counter() - began, reference.errors(x, gradients)
        miss = np.nan_to_num(np.max(np.divide(errors, (ACCURACY, GRADIENT_ACCURACY))), nan=np.inf)
        # If none is accurate, a tighter tolerance counts only where it helps.
        if best is None or miss <= max(1, best[0] / 2):
            best = miss, call, {"first": first, "tol": tol, "errors": errors, "accurate": miss <= 1}
        if miss <= 1:
            break
    yield best[2]
    while True:
        began = time.perf_counter()
        jax.block_until_ready(best[1](values))
        yield {"seconds": time.perf_counter() - began}


def rows(case: str) -> Iterator[list[str]]:
    reference, records, workers = problems.reference(model_of(case)), {}, {}
    with contextlib.ExitStack() as stack:
        for solver in LABELS:
            worker = stack.enter_context(contextlib.closing(Worker(turns, case, solver, reference)))
            try:
                records[solver], workers[solver] = worker.next(TIMEOUT), worker
            except Stopped as end:
                records[solver] = {"failure": end.failure}
        for solver, timing in alternate(workers, TIMEOUT).items():
            records[solver] |= timing
    for solver, found in records.items():
        if "failure" in found:
            print(solver, found["failure"])
            yield [CASES[case][0], LABELS[solver], "failed", *[NOTHING] * 5]
            continue
        speed = duration(found["seconds"]), ratio(found) + " (inaccurate)" * (not found["accurate"])
        tolerance = f"{found['tol']:.0e}" if found["tol"] else "default"
        yield [
            CASES[case][0],
            LABELS[solver],
            *speed,
            duration(found["first"]),
            tolerance,
            *map(error, found["errors"]),
        ]


def main() -> None:
    (names, output), table = choose_cases("layers", __doc__, CASES), []
    for row in (row for name in names for row in rows(name)):
        print(*row, sep="; ", flush=True)
        table.append(row)
    if output or len(names) == len(CASES):
        machine = describe_machine(["cvxpy", "cvxpylayers", "diffcp", "scs", "clarabel", "moreau"])
        publish("layers", markdown_table(HEADER, table), {"layers": machine}, file=output)
