"""Count the steps that momentum saves in `solve`, with and without the Newton phase, and write the table."""

import argparse
import functools
import itertools
import math
import statistics
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import fastfb_jax as fb
from benchmarks.common import cores, describe_machine, markdown_table, run_isolated
from benchmarks.differential import judge, make_case
from benchmarks.differential.solver import Answer
from benchmarks.public import problems
from benchmarks.publishing import publish
from fastfb_jax.methods.generalised import OnDemandFastFB

MAX_ITER, TOL = 10_000, 1e-6
# Variables plus rows of a public file.
LARGEST = 1000
SETS = {"maros_meszaros": "Maros-Mészáros", "netlib": "Netlib"}
FAMILIES = (
    "random-24-float64",
    "filter-linear",
    "mpc-condensed",
    "mpc-sparse",
    "contact",
    "portfolio",
    "lasso",
)
NAMES = ("plain", "Halpern", "FastFB throughout", "FastFB on demand")
# For each problem, the steps of each method to a checked answer, or None.
Steps = list[list[int | None]]


@functools.partial(jax.jit, static_argnames="polish")
def _solve(problem: Any, method: fb.Method, polish: bool) -> fb.Solution:
    return fb.solve(problem, method=method, splitting=fb.ADMM(), tol=TOL, max_iter=MAX_ITER, polish=polish)


def _solutions(problem: Any, polish: bool) -> Iterator[fb.Solution]:
    # Halpern's is the reflected one of cuPDLPx.
    for method in OnDemandFastFB(math.inf), fb.Halpern(relaxation=2.0), OnDemandFastFB(0.0), OnDemandFastFB():
        yield jax.device_get(_solve(problem, method, polish))


def of_file(reference: problems.Reference, polish: bool) -> Steps:
    problem = problems.load(reference.folder, reference.file)

    def steps(solution: fb.Solution) -> int | None:
        verdict = problems.judge(problem, reference, solution.status, solution.x, tol=TOL).verdict
        return int(solution.iterations) if verdict == "right" else None

    return [list(map(steps, _solutions(problem, polish)))]


def of_family(family: str, seeds: int, polish: bool) -> Steps:
    def steps(case: Any, solution: fb.Solution) -> int | None:
        # A gradient that is not finite is not judged.
        answer = Answer(fb.Status(int(solution.status)), solution.x, 0, {"": np.array(np.nan)})
        return (
            int(solution.iterations) if solution.success and judge(case, answer).verdict != "false" else None
        )

    cases = (make_case(family, seed) for seed in range(seeds))
    solvable = (case for case in cases if case.reference.status == fb.Status.SOLVED)
    return [[steps(case, each) for each in _solutions(case.problem(), polish)] for case in solvable]


def _counted(function: Any, *args: Any) -> list[Steps]:
    jax.config.update("jax_enable_x64", True)
    # Nothing is timed, and compiling would take most of the run.
    jax.config.update("jax_disable_most_optimizations", True)
    return [function(*args, polish) for polish in (False, True)]


def cells(steps: Steps) -> list[str]:
    """For each method, the geometric mean and the failures, which count as the step limit."""
    return [
        f"{statistics.geometric_mean(count or MAX_ITER for count in column):,.0f} ({column.count(None)})"
        for column in zip(*steps, strict=True)
    ]


def _files(folder: str) -> list[problems.Reference]:
    try:
        return [
            file for file in problems.references(folder).values() if file.variables + file.rows <= LARGEST
        ]
    except FileNotFoundError as error:
        print(f"Skipped {folder}. {error}")
        return []


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.momentum", description=__doc__)
    parser.add_argument("--seeds", type=int, default=60, help="problems drawn from each family")
    parser.add_argument("--output", type=Path, help="the table's file, in place of the manual")
    options = parser.parse_args()
    jobs = [(title, of_file, file) for folder, title in SETS.items() for file in _files(folder)]
    jobs += [(family, of_family, family, options.seeds) for family in FAMILIES]

    def run(job: tuple[Any, ...]) -> list[Steps]:
        outcome = run_isolated(_counted, *job[1:], timeout=1800)
        if outcome.failure:
            raise SystemExit(f"{job[2]}: {outcome.failure}")
        print(getattr(job[2], "file", job[2]), *map(cells, outcome.values[0]), flush=True)
        return outcome.values[0]

    with ThreadPoolExecutor(cores()) as pool:
        results = list(zip(jobs, pool.map(run, jobs), strict=True))
    tables = []
    for polish, title in enumerate(("without the Newton phase", "with it")):
        rows = []
        for name, group in itertools.groupby(results, lambda result: result[0][0]):
            steps = [row for _, both in group for row in both[polish]]
            rows.append([name, len(steps), *cells(steps)])
        tables.append(markdown_table([title, "problems", *NAMES], rows))
    publish("momentum", "\n".join(tables), {"momentum": describe_machine()}, file=options.output)


if __name__ == "__main__":
    main()
