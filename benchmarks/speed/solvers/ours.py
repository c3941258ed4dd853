"""fastfb_jax with default settings, or with some aids switched off."""

from typing import Any

import jax

import fastfb_jax as fb
from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch
from benchmarks.speed.solvers import Answer, AtTolerance, Ready
from benchmarks.speed.solvers.compiled import batch_arrays, on_device, setup_layer, setup_loop


def as_problem(instance: dict[str, Any]) -> fb.QP | fb.Composite:
    constraint = {name: instance[name] for name in "Ab" if name in instance}
    if "q" in instance:
        return fb.QP(instance["P"], instance["q"], G=instance["G"], h=instance["h"], **constraint)
    return fb.Composite(
        fb.L1(instance["weight"]), fb.LeastSquares(instance["B"], instance["c"]), **constraint
    )


def _without(aid: str) -> dict[str, Any]:
    return {
        # Over-relaxed like the default method, so that the difference is the momentum's alone.
        "waiting": {"method": fb.FastFB(alpha=5)},
        "momentum": {"method": fb.KrasnoselskiiMann(relaxation=1.8)},
        "restarts": {"restart": False},
        "metric": {"splitting": fb.PrimalDual()},
        "scaling": {"scale": False, "adapt": False},
        "polish": {"polish": False},
        "prepare": {},
    }[aid]


def _solve(instance: dict[str, Any], **options: Any) -> Answer:
    solution = fb.solve(as_problem(instance), **options)
    return Answer(solution.x, steps=solution.iterations, solved=solution.success)


def setup(case: Case, batch: Batch, without: str = "") -> AtTolerance:
    if case.work == "eager":
        arrays = batch_arrays(case, batch)
        return lambda _: Ready(lambda: Answer(jax.block_until_ready(fb.solve(as_problem(arrays)).x)))
    if case.work == "loop" and without != "prepare":

        def step(shared: dict[str, Any], own: dict[str, Any], _: Any) -> Answer:
            return _solve(shared | own, prepared=shared["prepared"])

        return setup_loop(
            case, batch, step, {"prepared": fb.prepare(as_problem(on_device(case, batch.first)))}
        )
    options = {name: value for aid in without.split() for name, value in _without(aid).items()}
    return setup_layer(case, batch, lambda instance, _: _solve(instance, **options))
