"""Timing one solver on one case, inside that solver's own process."""

import importlib
import os
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.common import peak_memory
from benchmarks.speed.cases import Case
from benchmarks.speed.check import gradient_errors, solution_error
from benchmarks.speed.problems import Arrays, Batch
from benchmarks.speed.solvers import Answer, Solver

Record = dict[str, Any]

LOOSEST, TIGHTEST = 2, 13
SECONDS_OF_REPEATS = 1.0
MAX_REPEATS = 500


def configure(case: Case) -> None:
    """Call before JAX is imported."""
    os.environ["JAX_ENABLE_X64"] = str(case.dtype == "float64")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "False"
    os.environ["JAX_DEFAULT_MATMUL_PRECISION"] = "highest"
    # Answers are judged by the reference, and loose tolerances are tried on purpose.
    warnings.simplefilter("ignore")


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def judge(
    case: Case, batch: Batch, reference: Arrays, answer: Answer, excused: tuple[str, ...] = ()
) -> Record:
    record: Record = {"error": solution_error(np.asarray(answer.x), reference)}
    record["accurate"] = record["error"] < case.accuracy
    if case.differentiates:
        gradient = {name: np.asarray(array) for name, array in answer.gradient.items()}
        errors = gradient_errors(gradient, batch, reference)
        record["gradient_error"] = max(error for name, error in errors.items() if name not in excused)
        if wrong := [name for name in excused if errors.get(name, 0) >= case.gradient_accuracy]:
            record["excused"] = "; ".join(
                f"gradient in {n} off by {errors[n]:.0%}, not counted" for n in wrong
            )
        record["accurate"] &= record["gradient_error"] < case.gradient_accuracy
    if answer.solved is not None:
        record["unsolved"] = int(np.sum(~np.asarray(answer.solved)))
        record["accurate"] &= record["unsolved"] == 0
    if answer.steps is not None:
        steps = np.asarray(answer.steps)
        record |= {"median_steps": float(np.median(steps)), "most_steps": int(steps.max())}
    return record


def next_digits(trials: dict[int, Record], start: int) -> int | None:
    """The next tolerance to try, as 10^−digits: looser after a success, tighter after a miss."""
    if not trials:
        return start
    accurate = [digits for digits, trial in trials.items() if trial["accurate"]]
    digits = min(accurate) - 1 if accurate else max(trials) + 1
    if not accurate and not np.isfinite(trials[max(trials)]["error"]):
        # Tolerances beyond the precision make some solvers break down, so the way out is looser.
        digits = min(trials) - 1
    return digits if LOOSEST <= digits <= TIGHTEST and digits not in trials else None


def best_digits(case: Case, trials: dict[int, Record]) -> int:
    """The loosest accurate tolerance; else the loosest with an accurate x; else that of the best x."""

    def rank(digits: int) -> tuple[bool, float, int]:
        return not trials[digits]["accurate"], max(trials[digits]["error"], case.accuracy), digits

    return min(trials, key=rank)


def measure(case: Case, solver: Solver, reference: Arrays, known: int | None = None) -> Iterator[Record]:
    """Yield the best record so far after each stage, so that a timeout keeps what was learnt.

    `known` is the result of an earlier search for the tolerance, which is then not repeated.
    """
    configure(case)
    batch = case.generate()
    module = importlib.import_module(f"benchmarks.speed.solvers.{solver.module}")
    yield {}
    at = module.setup(case, batch, *filter(None, [solver.variant]))
    yield {}

    searching = solver.digits is not None and known is None
    digits: int | None = known or solver.digits or 0  # Zero stands for the default tolerance.
    if searching and case.dtype == "float32":
        digits = 4
    trials: dict[int, Record] = {}
    calls, peak = {}, None
    while digits is not None:
        ready = at(10.0**-digits if digits else None)
        answer, seconds = timed(ready.call)
        # Read before the first check, whose arrays are not the solver's.
        peak = peak or peak_memory()
        calls[digits] = ready.call
        trials[digits] = judge(case, batch, reference, answer, solver.excused) | {
            "seconds": seconds,
            "repeats": 1,
            "digits": digits or None,
            "compile_seconds": ready.compile_seconds,
            "buffer_bytes": ready.buffer_bytes,
            "peak_bytes": peak,
            "instances": len(batch),
        }
        yield trials[best_digits(case, trials)]
        digits = next_digits(trials, digits) if searching else None

    digits = best_digits(case, trials)
    record = trials[digits] | {"settled": True}
    yield record
    # A slow peer's checked call is its one repeat. An eager first call compiles, so it never counts.
    if solver.digits is not None and record["seconds"] > 2 * SECONDS_OF_REPEATS:
        return
    times: list[float] = []
    while len(times) < MAX_REPEATS and sum(times) < SECONDS_OF_REPEATS * (1 if len(times) >= 3 else 2):
        times.append(timed(calls[digits])[1])
    yield record | {"seconds": statistics.median(times), "repeats": len(times)}
