"""Timing one solver on one case, inside that solver's own process."""

import dataclasses
import importlib.util
import os
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.common import cores, peak_memory
from benchmarks.speed.cases import Case
from benchmarks.speed.check import gradient_errors, solution_error
from benchmarks.speed.problems import Arrays, Batch
from benchmarks.speed.solvers import Answer, Solver

Record = dict[str, Any]

LOOSEST, TIGHTEST = 2, 13
# A turn repeats the call for this long, so that the caches are warm for most repeats.
TURN_SECONDS = 0.15
# Importing, and then compiling.
PREPARING_STAGES = 2


def configure(case: Case, one_core: bool = False) -> None:
    """Call before JAX is imported."""
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    if case.sharded:
        os.environ["JAX_NUM_CPU_DEVICES"] = str(cores())
    os.environ["JAX_ENABLE_X64"] = str(case.dtype == "float64")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "False"
    # An accelerator needs this for full precision. On a CPU it would only slow the peers.
    if any(map(importlib.util.find_spec, ("jax_plugins", "libtpu"))):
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

    From the record that is marked `settled` on, each further one holds the `seconds` of a turn.
    `known` is the result of an earlier search for the tolerance, which is then not repeated.
    """
    case = dataclasses.replace(case, dtype=solver.dtype, sharded=solver.cores == "devices")
    configure(case, one_core=solver.cores == "one")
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
            "digits": digits or None,
            "compile_seconds": ready.compile_seconds,
            "buffer_bytes": ready.buffer_bytes,
            "peak_bytes": peak,
            "instances": len(batch),
        }
        yield trials[best_digits(case, trials)]
        digits = next_digits(trials, digits) if searching else None

    digits = best_digits(case, trials)
    yield trials[digits] | {"settled": True}
    while True:
        times: list[float] = []
        while sum(times) < TURN_SECONDS:
            times.append(timed(calls[digits])[1])
        yield {"seconds": statistics.median(times)}
