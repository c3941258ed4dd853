"""The cases. Each solver has a process of its own, and they take turns."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks import common
from benchmarks.speed.cells import NOTHING, duration, error, megabytes, number
from benchmarks.structured import factor, learning, problems, single

OURS = "fastfb_jax"
ROUNDS, ROUND_SECONDS = 5, 20
HEADER = ("work", "solver", "time", "over ours", "steps", "error", "compilation", "temporaries")


class Case(NamedTuple):
    title: str
    setup: Callable[[str, Any], single.Ready]
    argument: Any
    peers: tuple[str, ...]


CASES = {
    "control200": Case("control, horizon 200", single.control, 200, ("PIQP",)),
    "control2000": Case("control, horizon 2,000", single.control, 2000, ("PIQP",)),
    "learning": Case("64 of horizon 50, with the gradient", learning.learning, None, ("Moreau", "qpax")),
    "trend": Case("trend filter, 2,000 points", single.trend_filter, 2000, ("Clarabel",)),
    "denoising": Case("total variation, 128 × 128", single.denoising, 128, ("Clarabel", "matrix-free")),
    "norm": Case("a norm of 3,000 entries", single.long_norm, 3000, ("Clarabel",)),
    **{name: Case(f"SDPLIB {name}", single.sdplib, name, ("Clarabel",)) for name in problems.SDPLIB},
    "factor-control": Case("one factorisation and solve: horizon 200", factor.factor, "control", ("QDLDL",)),
    "factor-grid": Case("one factorisation and solve: 128 × 128", factor.factor, "grid", ("QDLDL",)),
}


def turns(name: str, solver: str) -> Iterator[dict[str, Any]]:
    """In a process of its own: nothing once it is ready, and then a record for each call."""
    jax.config.update("jax_enable_x64", True)
    ready = CASES[name].setup(solver, CASES[name].argument)
    scale = learning.BATCH / learning.QPAX_BATCH if solver == "qpax" else 1
    yield {}
    while True:
        began = time.perf_counter()
        answer, steps = ready.call()
        seconds = scale * (time.perf_counter() - began)
        # Ours is NaN unless its status is `SOLVED`.
        solved = all(np.isfinite(part).all() for part in jax.tree.leaves(answer))
        cell = error(ready.error(answer)) if solved else "not solved"
        yield {"seconds": seconds, "steps": steps, "error": cell, "costs": ready[2:]}


def rows(name: str) -> list[list[Any]]:
    records: dict[str, list[dict[str, Any]]] = {solver: [] for solver in (OURS, *CASES[name].peers)}
    with contextlib.ExitStack() as stack:
        workers = {s: stack.enter_context(contextlib.closing(common.Worker(turns, name, s))) for s in records}
        for worker in workers.values():
            worker.next(900)
        for _ in range(ROUNDS):
            for solver, found in records.items():
                if sum(record["seconds"] for record in found) < ROUND_SECONDS:
                    found.append(workers[solver].next(900))
    times = {solver: statistics.median(r["seconds"] for r in found) for solver, found in records.items()}
    table = []
    for solver, (*_, last) in records.items():
        (compiling, held), ratio = last["costs"], f"{number(times[solver] / times[OURS])}×"
        speed = duration(times[solver]), NOTHING if solver == OURS else ratio
        steps = NOTHING if last["steps"] is None else f"{int(last['steps']):,}"
        table.append(
            [
                CASES[name].title,
                solver,
                *speed,
                steps,
                last["error"],
                duration(compiling),
                megabytes(held),
            ]
        )
    return table
