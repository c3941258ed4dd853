"""fastfb_jax with default settings, or with some aids switched off."""

from typing import Any

import jax

import fastfb_jax as fb
from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch
from benchmarks.speed.solvers import Answer, AtTolerance, Ready
from benchmarks.speed.solvers.compiled import batch_arrays, compile_timed, on_device, setup_layer, setup_loop

_OPTIONS: dict[str, dict[str, Any]] = {
    "float32": {"precision": "float32"},
    "no-restarts": {"restart": False},
    "no-metric": {"splitting": fb.PrimalDual()},
    "no-scaling": {"scale": False, "adapt": False},
    "no-polish": {"polish": False},
}


def as_problem(instance: dict[str, Any], cone: int = 0) -> fb.QP | fb.Composite:
    constraint = {name: instance[name] for name in "Ab" if name in instance}
    if "B" in instance:
        fit = fb.LeastSquares(instance["B"], instance["c"])
        return fb.Composite(fb.L1(instance["weight"]), fit, **constraint)
    P, q, G, h = (instance.get(name) for name in "PqGh")
    if not cone:
        return fb.QP(P, q, G=G, h=h, **constraint)
    slack = {"A": lambda x: -(G @ x).reshape(-1, cone), "b": -h.reshape(-1, cone)}
    return fb.Composite(h=fb.Quadratic(P, q), g=fb.SecondOrderCone(), **slack)


def layer(instance: dict[str, Any], cone: int = 0, **options: Any) -> Answer:
    solution = fb.solve(as_problem(instance, cone), **options)
    return Answer(solution.x, steps=solution.iterations, solved=solution.success)


def _loop(case: Case, batch: Batch, warm: bool, scanned: bool) -> AtTolerance:
    """The first step starts from the last instance's solution, which is far from its own."""
    last = as_problem(on_device(case, list(batch)[-1]))
    prepared = fb.prepare(last)

    def step(instance: dict[str, Any], _: Any, previous: Any) -> tuple[Any, Any]:
        solution = fb.solve(as_problem(instance), prepared=prepared, warm_start=previous)
        return solution.x, solution if warm else None

    start = fb.solve(last) if warm else None
    if not scanned:
        return setup_loop(case, batch, step, start)
    shared, own = on_device(case, (batch.shared, batch.own))
    executable, seconds, size = compile_timed(
        lambda *args: jax.lax.scan(lambda state, own: step(shared | own, None, state)[::-1], *args)[1],
        start,
        own,
    )
    return lambda _: Ready(lambda: Answer(jax.block_until_ready(executable(start, own))), seconds, size)


def setup(case: Case, batch: Batch, variant: str = "") -> AtTolerance:
    if case.work == "eager":
        arrays = batch_arrays(case, batch)
        return lambda _: Ready(lambda: Answer(jax.block_until_ready(fb.solve(as_problem(arrays)).x)))
    if case.work == "loop":
        return _loop(case, batch, warm=variant != "cold", scanned=variant == "scan")
    options = _OPTIONS[variant] if variant else {}
    return setup_layer(case, batch, lambda instance, _: layer(instance, batch.cone, **options))
