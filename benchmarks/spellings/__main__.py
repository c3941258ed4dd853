"""Solve each model in each of its spellings, and compare answers, steps and times."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import fastfb_jax as fb
from benchmarks.common import describe_machine, markdown_table
from benchmarks.publishing import choose_cases, publish
from benchmarks.speed.cells import duration, number
from benchmarks.spellings.models import MODELS, Model, cvxpy_problem, in_float32, reference

ROUNDS = 9
LARGEST_ERROR = 1e-4


def _solve(spelling: Callable[..., Any], data: Any, start: Any) -> tuple[Any, fb.Solution]:
    solution = fb.solve(spelling(*data), start)
    return ravel_pytree(solution.x)[0], solution


def calls(model: Model) -> dict[str, Callable[[], tuple[Any, fb.Solution]]]:
    """Each returns the flat answer and its `Solution`. The data are arguments, so no work is folded away."""
    arguments = jax.device_put((model.data, model.start))
    found = {
        name: functools.partial(jax.jit(functools.partial(_solve, spelling)), *arguments)
        for name, spelling in model.spellings.items()
    }
    problem, x = cvxpy_problem(model)
    layer = fb.cvxpy_layer(problem, [], [x])

    @jax.jit
    def through_cvxpy(canonical: Any) -> tuple[Any, fb.Solution]:
        solution = fb.solve(canonical)
        return layer._read(solution).variables[0], solution

    return found | {"CVXPY": functools.partial(through_cvxpy, layer.problem())}


def rows(name: str) -> Iterator[list[str]]:
    model = in_float32(MODELS[name]())
    right, spelled = reference(model), calls(model)
    answers = {spelling: call() for spelling, call in spelled.items()}
    times: dict[str, list[float]] = {spelling: [] for spelling in spelled}
    for _ in range(ROUNDS):
        for spelling, call in spelled.items():
            began = time.perf_counter()
            jax.block_until_ready(call())
            times[spelling].append(time.perf_counter() - began)
    title, first = name.replace("_", " "), None
    for spelling, (x, solution) in answers.items():
        error = np.abs(np.asarray(x) - right).max() / np.abs(right).max()
        if not (solution.success and error < LARGEST_ERROR):
            print(f"{title}, {spelling}: status {solution.status}, with an error of {error:.0e}.")
        cost = np.array([solution.iterations, statistics.median(times[spelling])])
        first = cost if first is None else first
        ratio = f"{number(min(cost / first))}×"
        yield [title, spelling, str(solution.iterations), duration(cost[1]), ratio, f"{error:.0e}"]
        title = ""
    jax.clear_caches()


def main() -> None:
    (names, output), table = choose_cases("spellings", __doc__, MODELS), []
    for name in names:
        for row in rows(name):
            table.append(row)
            print(*row, sep="; ", flush=True)
    if output or len(names) == len(MODELS):
        header = ["model", "spelling", "steps", "time", "ratio", "error"]
        machines = {"spellings": describe_machine(["cvxpy", "clarabel"])}
        publish("spellings", markdown_table(header, table), machines, file=output)


if __name__ == "__main__":
    main()
