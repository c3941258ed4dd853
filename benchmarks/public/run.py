"""Running solvers in processes of their own, one core each, under a time limit."""

import os
import queue
import signal
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

from benchmarks.common import describe_machine, run_isolated
from benchmarks.public import results
from benchmarks.public.problems import TOLERANCE, Reference, judge, load
from benchmarks.public.results import Row
from benchmarks.public.solvers import COMPILED, SOLVERS

_PREPARATION_LIMIT = 120.0
# Starting a process costs more than most solves, so one serves several files.
_FILES_PER_PROCESS = 25


def measure(solver: str, references: Sequence[Reference], limits: Mapping[str, float]) -> Iterator[Row]:
    """Yield two rows a file: the one that stands if time runs out, and then the result."""
    jax.config.update("jax_enable_x64", True)
    for reference in references:
        problem, tol = load(reference.folder, reference.file), TOLERANCE[reference.size]
        began = time.perf_counter()
        run = SOLVERS[solver](problem, tol)
        row = _row(reference, limits, "timeout")._replace(preparation=time.perf_counter() - began)
        yield row
        # The alarm's default action ends the process, even inside native code.
        signal.setitimer(signal.ITIMER_REAL, row.limit)
        began = time.perf_counter()
        answer = run()
        seconds = time.perf_counter() - began
        signal.setitimer(signal.ITIMER_REAL, 0)
        judgement = judge(problem, reference, answer.status, answer.x, tol=tol)._asdict()
        yield row._replace(status=answer.status, seconds=seconds, iterations=answer.iterations, **judgement)
        jax.clear_caches()


def _row(reference: Reference, limits: Mapping[str, float], status: str) -> Row:
    return Row(reference.folder, reference.file, reference.size, limits[reference.size], status)


def isolated(
    solver: str, references: Sequence[Reference], limits: Mapping[str, float]
) -> Iterator[list[Row]]:
    """The rows of each process. A new one takes over after a timeout or a crash."""
    while references:
        outcome = run_isolated(
            measure, solver, references, limits, timeout=_PREPARATION_LIMIT + max(limits.values())
        )
        rows = outcome.values[1::2]
        if outcome.failure and len(rows) < len(references):
            started = len(outcome.values) % 2
            row = outcome.values[-1] if started else _row(references[len(rows)], limits, "timeout")
            if not outcome.failure.endswith(f"code {-signal.SIGALRM}"):
                row = row._replace(status="error: " + " ".join(outcome.failure.split())[:100])
            rows.append(row)
        yield rows
        references = references[len(rows) :]


def run_all(
    files: Mapping[str, Sequence[Reference]], limits: Mapping[str, float], jobs: int, folder: Path
) -> None:
    """Run each solver on its files, and save the rows as they come."""
    pinning = hasattr(os, "sched_setaffinity")
    cores = sorted(os.sched_getaffinity(0) if pinning else range(os.cpu_count() or 1))[:jobs]
    machine = describe_machine(["highspy", *SOLVERS]) | ({"cores": 1} if pinning else {})
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in cores:
        free.put(core)
    lock = threading.Lock()

    def work(solver: str, start: int) -> None:
        for rows in isolated(solver, files[solver][start : start + _FILES_PER_PROCESS], limits):
            with lock:
                results.save(folder, solver, rows, machine)
                for row in rows:
                    print(
                        f"{solver:7}{row.file:18}{row.verdict:6}{row.iterations:7} steps {row.seconds:8.3f} s"
                        f" after {row.preparation:5.1f} s  {row.status}",
                        flush=True,
                    )

    def pin() -> None:
        # This binds the calling thread, and so the processes that it starts.
        if pinning:
            os.sched_setaffinity(0, {free.get()})

    # The long jobs go first, so that the cores finish together.
    order = sorted(files, key=lambda solver: solver not in COMPILED)
    parts = [
        (solver, start) for solver in order for start in range(0, len(files[solver]), _FILES_PER_PROCESS)
    ]
    with ThreadPoolExecutor(len(cores), initializer=pin) as pool:
        try:
            for job in [pool.submit(work, *part) for part in parts]:
                job.result()
        finally:
            pool.shutdown(cancel_futures=True)
