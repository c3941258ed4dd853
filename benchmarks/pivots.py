"""Time the active-set algorithm beside the general loop as problems grow, to place the limit between them."""

import dataclasses
import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.common import describe_machine, markdown_table
from benchmarks.publishing import choose_cases, publish
from benchmarks.speed import problems
from benchmarks.speed.cells import duration, number
from benchmarks.speed.check import solution_error
from benchmarks.speed.problems import Batch
from benchmarks.speed.reference import cached_reference
from benchmarks.speed.solvers.ours import layer
from fastfb_jax.engine import plan

COUNT, ROUNDS = 16, 9


@dataclasses.dataclass
class Case:
    title: str
    generate: Callable[[], Batch]


def _qps(n: int) -> Case:
    return Case(f"QP of {(n, n // 5, n)}", functools.partial(problems.dense_qps, COUNT, n, False))


def _lps(n: int) -> Case:
    shape = n, n // 5, 3 * n
    return Case(f"LP of {shape}", functools.partial(problems.linear_programs, COUNT, shape))


def _lassos(n: int) -> Case:
    generate = functools.partial(problems.lassos, COUNT, n // 2, n, nonzeros=n // 10)
    return Case(f"lasso of {n // 2} × {n}, shared matrix", generate)


CASES = {f"{make.__name__[1:]}{n}": make(n) for make in (_qps, _lps, _lassos) for n in (50, 100, 200)}


def compiled(batch: Batch, pivots: bool) -> tuple[Callable[[], Any], float]:
    """The call, and the seconds to compile it."""
    plan.PIVOTING_LIMITS["cpu"] = plan.Limits(*[2**30 * pivots] * 3)
    jax.clear_caches()
    shared, own = jax.tree.map(lambda array: jnp.asarray(array, "float32"), (batch.shared, batch.own))
    solve = jax.jit(lambda shared, own: jax.vmap(lambda own: layer(shared | own))(own))
    began = time.perf_counter()
    executable = solve.lower(shared, own).compile()
    seconds, answer = time.perf_counter() - began, executable(shared, own)
    if not (answer.solved.all() and solution_error(answer.x, cached_reference(batch)) < 1e-5):
        raise SystemExit("An answer is wrong.")
    return lambda: jax.block_until_ready(executable(shared, own)), seconds


def row(case: Case) -> list[str]:
    calls, first = zip(*(compiled(case.generate(), pivots) for pivots in (True, False)), strict=True)
    times: list[list[float]] = [[], []]
    for _ in range(ROUNDS):
        for call, found in zip(calls, times, strict=True):
            began = time.perf_counter()
            call()
            found.append((time.perf_counter() - began) / COUNT)
    pivots, loop = map(statistics.median, times)
    return [case.title, duration(pivots), duration(loop), f"{number(loop / pivots)}×", *map(duration, first)]


def main() -> None:
    (names, output), rows = choose_cases("pivots", __doc__, CASES), []
    for name in names:
        rows.append(row(CASES[name]))
        print(*rows[-1], sep="; ", flush=True)
    if output or len(names) == len(CASES):
        header = ["one instance", "pivots", "general loop", "ratio", "compiling the pivots", "the loop"]
        publish("pivots", markdown_table(header, rows), {"pivots": describe_machine([])}, file=output)


if __name__ == "__main__":
    main()
