"""The census of one solver on one case of the speed benchmark."""

import dataclasses
import importlib
import os
from typing import Any

import numpy as np

from benchmarks.speed.cases import Case
from benchmarks.speed.measure import configure, judge
from benchmarks.speed.problems import Arrays

# In float32, qpax breaks down at tighter ones.
QPAX_TOL = 1e-3
_NO_DEVICE = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}


def count(case: Case, solver: str, reference: Arrays) -> dict[str, Any]:
    """In a process of its own. The answer is that of the accelerator's program, run on the CPU."""
    os.environ |= _NO_DEVICE
    # On several cores, qpax under `vmap` can deadlock.
    configure(case, one_core=solver == "qpax")
    from benchmarks.census.gpu import census
    from benchmarks.speed.solvers.compiled import batch_arrays, batch_program

    batch, layer = case.generate(), importlib.import_module(f"benchmarks.speed.solvers.{solver}").layer
    program = batch_program(
        case, batch, lambda data, _: layer(data, batch.cone if solver == "ours" else QPAX_TOL)
    )
    answer, counts = census(lambda arrays: program(arrays, None), batch_arrays(case, batch))
    record = judge(dataclasses.replace(case, work="solve"), batch, reference, answer)
    finite = all(np.isfinite(array).all() for array in (answer.gradient or {}).values())
    if solver == "ours" and not (record["accurate"] and finite):
        raise ArithmeticError(f"The answer is wrong: {record}")
    return counts | {"error": record["error"] if np.isfinite(record["error"]) else "not finite"}


def count_control() -> dict[str, Any]:
    """The same for the batch of `benchmarks.structured`, whose error is that of the gradient."""
    os.environ |= _NO_DEVICE
    import jax

    from benchmarks.census.gpu import census
    from benchmarks.structured import learning

    arguments = jax.tree.map(np.float32, learning.rounded(learning.BATCH))
    (gradient, _), counts = census(learning.gradient_of(learning.ours), *arguments)
    return counts | {"error": learning.judge(learning.BATCH)(gradient)}
