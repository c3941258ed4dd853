"""DAQP in a Python loop. Where the matrices are shared, it keeps its factor and its last active set."""

from typing import Any

import daqp
import numpy as np

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Arrays, Batch, equalities
from benchmarks.speed.solvers import Answer, AtTolerance, Ready

_EQUALITY, _INFINITY = 5, 1e30


def _arguments(instance: Arrays) -> tuple[Any, ...]:
    (A, b), G, h = equalities(instance), instance["G"], instance["h"]
    sense = np.repeat([_EQUALITY, 0], [len(b), len(h)]).astype(np.intc)
    sides = np.concatenate([b, h]), np.concatenate([b, np.full_like(h, -_INFINITY)])
    return instance.get("P"), instance["q"], np.vstack([A, G]), *sides, sense


def setup(case: Case, batch: Batch) -> AtTolerance:
    instances = [_arguments(instance) for instance in batch]

    def start(tol: float) -> daqp.Model:
        model = daqp.Model()
        model.setup(*instances[0])
        model.settings = {"primal_tol": tol}
        return model

    def updating(model: daqp.Model) -> Answer:
        xs = []
        for _, q, _, upper, lower, _ in instances:
            model.update(f=q, bupper=upper, blower=lower)
            xs.append(model.solve()[0].copy())
        return Answer(xs)

    def at(tol: float) -> Ready:
        if not batch.shared:
            return Ready(lambda: Answer([daqp.solve(*each, primal_tol=tol)[0] for each in instances]))
        kept = start(tol) if case.work == "loop" else None
        return Ready(lambda: updating(kept or start(tol)))

    return at
