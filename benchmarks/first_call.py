"""Time the first call of a solver in a fresh process, beside qpax's, and write the table."""

import argparse
import os
import statistics
import time
import timeit
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import (
    describe_machine,
    fused_kernels,
    markdown_table,
    run_isolated,
)
from benchmarks.publishing import publish
from benchmarks.speed.problems import dense_qps
from benchmarks.speed.reference import cached_reference


class Call(NamedTuple):
    title: str
    shape: tuple[int, int, int]
    count: int = 1
    gradient: bool = False
    jit: bool = True


SMALL, MEDIUM = (20, 4, 20), (50, 10, 50)
CALLS = [
    *(
        call
        for shape in (SMALL, MEDIUM)
        for call in (
            Call("under `jit`", shape),
            Call("with the gradient in all data", shape, gradient=True),
            Call("eager", shape, jit=False),
        )
    ),
    Call("a batch of 256", MEDIUM, 256),
    Call("a batch of 4,096, with the gradient", (4, 1, 12), 4096, gradient=True),
]
# Each of these is one instance with its gradient, and stands beside qpax's for the smaller dense QP.
HEAVY = {
    "sparse controller": "horizon 50",
    "portfolio": "a layer with a second-order cone",
    "entropy": "a layer with entropies",
    "logistic": "a layer with exponential cones",
}
REPEATED_SHAPE = (14, 0, 30)
SOLVERS = ("fastfb", "qpax")
# qpax's default tolerance reaches this in float32.
ACCURACY = 1e-2


def started_jax() -> Any:
    """At its defaults, with no cache, and with its backend running."""
    os.environ |= {"JAX_ENABLE_X64": "False", "JAX_ENABLE_COMPILATION_CACHE": "False"}
    import jax

    jax.jit(jax.numpy.linalg.cholesky)(jax.numpy.eye(2)).block_until_ready()
    return jax


def first_call(solver: str, call: Call) -> tuple[float, int | None, np.ndarray]:
    """The seconds, the fused kernels and the first x. Imports and the start of JAX's backend are left out."""
    jax = started_jax()
    import qpax

    import fastfb_jax as fb

    def layer(P: Any, q: Any, A: Any, b: Any, G: Any, h: Any) -> Any:
        if solver == "qpax":
            return qpax.solve_qp_primal(P, q, A, b, G, h)
        return fb.solve(fb.QP(P, q, A=A, b=b, G=G, h=h)).x

    solve = jax.vmap(layer) if call.count > 1 else layer

    def loss(*data: Any) -> tuple[Any, Any]:
        x = solve(*data)
        return (x**2).sum(), x

    batch = dense_qps(call.count, call.shape, False)
    data = [
        jax.numpy.asarray((batch.own if call.count > 1 else batch.first)[name], "float32")
        for name in "PqAbGh"
    ]
    function = jax.grad(loss, range(len(data)), has_aux=True) if call.gradient else solve
    began = time.perf_counter()
    function = jax.jit(function).lower(*data).compile() if call.jit else function
    compiled = time.perf_counter()
    if solver == "qpax" and call.count > 1:
        # It can deadlock on a batch. One instance gives the answer to check, and its run is not counted.
        seconds, x = compiled - began, layer(*(array[0] for array in data))
    else:
        result = jax.block_until_ready(function(*data))
        seconds, x = time.perf_counter() - began, result[1] if call.gradient else result
    kernels = fused_kernels(function) if call.jit else None
    return seconds, kernels, np.asarray(x).reshape(-1, call.shape[0])[0]


def row(call: Call, repeats: int) -> list[Any]:
    """The solvers alternate, so that a change in the machine's speed meets both."""
    exact = cached_reference(dense_qps(1, call.shape, False))["x"][0]
    runs: dict[str, list[tuple[Any, ...]]] = {solver: [] for solver in SOLVERS}
    for solver in SOLVERS * repeats:
        outcome = run_isolated(first_call, solver, call, timeout=120)
        if outcome.failure or not np.abs(outcome.values[0][2] - exact).max() < ACCURACY:
            raise SystemExit(f"{solver}, {call}: {outcome.failure or 'the answer is wrong'}")
        runs[solver].append(outcome.values[0])
    return [call.shape, call.title, *_cells(*runs.values())]


def first_heavy_call(name: str) -> tuple[float, int]:
    """The seconds and the fused kernels, once the gradient is checked. CVXPY's own work is left out."""
    jax = started_jax()
    import fastfb_jax as fb
    from benchmarks.layers import problems, run
    from benchmarks.structured import learning

    if name in run.CASES:
        _, make, _, size = run.CASES[name]
        model = make(np.random.default_rng(0), 1, size)
        layer, exact = (
            fb.cvxpy_layer(model.problem, model.parameters, [model.variable]),
            problems.reference(model),
        )
        data, function = [model.values[0][0], *model.values[1:]], lambda d: layer(*d)[0] * exact.weights[0]
        error: Any = lambda gradients: exact.errors(exact.solutions, gradients)[1]  # noqa: E731
    else:
        (data, starts), error = learning.rounded(1), learning.judge(1)
        states = starts.size * learning.HORIZON
        function = lambda model: learning.ours(model, starts[0])[:states] ** 2 / 2  # noqa: E731
    data = jax.tree.map(jax.numpy.asarray, data)
    began = time.perf_counter()
    compiled = jax.jit(jax.grad(lambda data: function(data).sum())).lower(data).compile()
    gradients = jax.block_until_ready(compiled(data))
    seconds = time.perf_counter() - began
    if not error(gradients) < ACCURACY:
        raise ArithmeticError("The gradient is wrong.")
    return seconds, fused_kernels(compiled)


def heavy_row(name: str, repeats: int) -> list[Any]:
    calls, found = [(first_heavy_call, name), (first_call, "qpax", Call("", SMALL, gradient=True))], []
    for call in calls * repeats:
        if (outcome := run_isolated(*call, timeout=120)).failure:
            raise SystemExit(f"{name}: {outcome.failure}")
        found.append(outcome.values[0][:2])
    return [name, f"{HEAVY[name]}, with the gradient", *_cells(found[::2], found[1::2])]


def _cells(*runs: list[tuple[Any, ...]]) -> list[Any]:
    """From the seconds and the kernels of each of our runs, and of qpax's."""
    ours, theirs = (statistics.median(run[0] for run in found) for found in runs)
    return [
        f"{ours:.1f} s",
        f"{theirs:.1f} s",
        f"{ours / theirs:.1f}",
        *(found[0][1] or "–" for found in runs),
    ]


def repeated_call() -> tuple[float, float]:
    """The median seconds of a compiled solve from Python, and of a compiled call that does nothing."""
    import jax

    import fastfb_jax as fb

    batch = dense_qps(1, REPEATED_SHAPE, False)
    data = {name: jax.numpy.asarray(array, "float32") for name, array in batch.first.items()}
    functions = jax.jit(lambda data: fb.solve(fb.QP(**data)).x), jax.jit(lambda data: data["q"] + 1)
    if not np.abs(functions[0](data) - cached_reference(batch)["x"][0]).max() < 1e-6:
        raise ValueError("The answer is wrong.")
    times: list[list[float]] = [[], []]
    for _ in range(20):
        for function, found in zip(functions, times, strict=True):
            found += timeit.repeat(lambda f=function: f(data).block_until_ready(), repeat=200, number=1)
    return statistics.median(times[0]), statistics.median(times[1])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_call", description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--output", type=Path, help="the table's file, in place of the manual")
    options = parser.parse_args()
    rows = []
    for call in (*CALLS, *HEAVY):
        rows.append(
            row(call, options.repeats) if isinstance(call, Call) else heavy_row(call, options.repeats)
        )
        print(*rows[-1], flush=True)
    table = markdown_table(["shape", "call", "fastfb_jax", "qpax", "ratio", "our kernels", "qpax's"], rows)
    ((ours, empty),) = run_isolated(repeated_call, timeout=120).values
    table += (
        f"\nOnce compiled, a call from Python on a QP of {REPEATED_SHAPE} takes {1e6 * ours:.0f} µs, "
        f"or {ours / empty:.0f} jitted calls that do nothing.\n"
    )
    print(table.splitlines()[-1])
    publish("first_call", table, {"first_call": describe_machine(["qpax"])}, file=options.output)


if __name__ == "__main__":
    main()
