"""Single solves in float64, at a tolerance of 1e-6."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import fastfb_jax as fb
from benchmarks.public.problems import root
from benchmarks.structured import conic, problems
from benchmarks.structured.conic import ConeProgram

TOL = 1e-6
MATRIX_FREE_STEPS = 2000


class Ready(NamedTuple):
    call: Callable[[], tuple[Any, int | None]]  # the answer, and the number of steps
    error: Callable[[Any], float]
    compile_seconds: float | None = None
    temporary_bytes: int | None = None


def compiled(function: Callable[..., Any], error: Callable[[Any], float], *arguments: Any) -> Ready:
    arguments, began = jax.device_put(arguments), time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    seconds, held = time.perf_counter() - began, program.memory_analysis().temp_size_in_bytes
    return Ready(lambda: jax.device_get(program(*arguments)), error, seconds, held)


def _ours(build: Callable[[Any], Any], data: Any, error: Callable[[Any], float], solver: str) -> Ready:
    options = {}
    if solver == "matrix-free":
        options = {"splitting": fb.PrimalDual(), "polish": False, "max_iter": MATRIX_FREE_STEPS}

    def solve(data: Any) -> tuple[jax.Array, jax.Array]:
        solution = fb.solve(build(data), tol=TOL, **options)
        return jax.numpy.where(
            solution.success | bool(options), solution.x.ravel(), np.nan
        ), solution.iterations

    return compiled(solve, error, data)


def _judge(program: ConeProgram, optimum: float | None = None) -> Callable[[np.ndarray], float]:
    """The larger of the relative objective error and the violation."""

    def objective(x: np.ndarray) -> float:
        return float(program.q @ x + (0 if program.P is None else x @ (program.P @ x) / 2))

    best = objective(conic.by_clarabel(program, 1e-10)()[0]) if optimum is None else optimum
    return lambda x: max(abs(objective(x) - best) / (1 + abs(best)), conic.violation(program, x))


def control(solver: str, horizon: int) -> Ready:
    data = problems.control(horizon, problems.starts(1)[0])
    error = _judge(conic.from_qp(data))
    if solver == "PIQP":
        return Ready(conic.by_piqp(data, TOL), error)
    return _ours(lambda problem: problem, fb.QP(**data), error, solver)


def _regression(solver: str, data: np.ndarray, build: Any, program: ConeProgram, penalty: Any) -> Ready:
    """Every x is feasible, so the error is that of the objective."""

    def objective(x: np.ndarray) -> float:
        x = x[: data.size].reshape(data.shape)
        return float(np.sum((x - data) ** 2) / 2 + penalty(x))

    best = objective(conic.by_clarabel(program, 1e-11)()[0])

    def error(x: np.ndarray) -> float:
        return abs(objective(x) / best - 1)

    return (
        Ready(conic.by_clarabel(program, TOL), error)
        if solver == "Clarabel"
        else _ours(build, data, error, solver)
    )


def trend_filter(solver: str, size: int) -> Ready:
    signal = problems.broken_line(size)
    program = conic.from_trend_filter(signal, 1000.0)
    return _regression(
        solver, signal, problems.trend_filter, program, lambda x: 1000 * abs(np.diff(x, 2)).sum()
    )


def denoising(solver: str, side: int) -> Ready:
    def penalty(x: np.ndarray) -> float:
        return 0.1 * np.hypot(np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])).sum()

    noisy = problems.image(side)
    return _regression(solver, noisy, problems.denoising, conic.from_denoising(noisy, 0.1), penalty)


def long_norm(solver: str, size: int) -> Ready:
    program = conic.from_smoothest_fit(problems.broken_line(size))
    error = _judge(program)
    if solver == "Clarabel":
        return Ready(conic.by_clarabel(program, TOL), error)
    return _ours(lambda problem: problem, program.problem(), error, solver)


def sdplib(solver: str, name: str) -> Ready:
    program = problems.read_sdpa(root() / "sdplib" / f"{name}.dat-s")
    error = _judge(program, problems.SDPLIB[name])
    if solver == "Clarabel":
        return Ready(conic.by_clarabel(program, TOL), error)
    return _ours(lambda problem: problem, program.problem(), error, solver)
