"""Count what each solver's program would make an H100 do, and write the table. It needs no GPU."""

import argparse
import dataclasses
import fnmatch
import importlib
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import TABLES, describe_machine, markdown_table, run_isolated, write_text
from benchmarks.speed import problems
from benchmarks.speed.cases import CASES, Case
from benchmarks.speed.cells import error, megabytes, number
from benchmarks.speed.measure import configure, judge
from benchmarks.speed.problems import Arrays
from benchmarks.speed.reference import cached_reference

SHAPE = (44, 8, 56)
LABELS = {"ours": "fastfb_jax", "qpax": "qpax"}
# In float32, qpax breaks down at tighter ones.
QPAX_TOL = 1e-3
HEADER = ("work", "solver", "launches", "host syncs", "traffic", "kernels", "temporaries", "error of x")


def _qps(shared: bool) -> Case:
    subject = f"1,024 QPs of {SHAPE}" + ", shared matrices" * shared
    generate = partial(problems.dense_qps, 1024, SHAPE, shared)
    return Case("qps-shared" if shared else "qps", subject, generate, "solve", ("qpax",))


WORK = {
    f"{case.name}-{work}": dataclasses.replace(case, work=work, dtype="float32")
    for case in (_qps(False), _qps(True), CASES["paper1000"], CASES["lasso"], CASES["cones"])
    for work in ("solve", "gradient")
}


def count(case: Case, solver: str, reference: Arrays) -> dict[str, Any]:
    """In a process of its own. The answer is that of the accelerator's program, run on the CPU."""
    os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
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


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.census", description=__doc__)
    parser.add_argument("--cases", default="*", help=f"a pattern for: {', '.join(WORK)}")
    parser.add_argument("--output", type=Path, help="the table's file; the manual's if all cases run")
    options, rows = parser.parse_args(), []
    names = fnmatch.filter(WORK, options.cases)
    if not names:
        parser.error(f"{options.cases!r} matches none of: {', '.join(WORK)}")
    for case in map(WORK.get, names):
        reference = cached_reference(case.generate())
        for solver in ["ours", "qpax"] if "qpax" in case.peers else ["ours"]:
            outcome = run_isolated(count, case, solver, reference, timeout=900)
            if outcome.failure:
                raise SystemExit(f"{case.title}, {LABELS[solver]}: {outcome.failure}")
            (found,) = outcome.values
            launches, syncs, kernels = (f"{found.get(key, 0):,}" for key in ("launches", "syncs", "kernels"))
            traffic, held = f"{number(found['bytes'] / 1e9)} GB", megabytes(found["temporary_bytes"])
            rows.append(
                [case.title, LABELS[solver], launches, syncs, traffic, kernels, held, error(found["error"])]
            )
            print(*rows[-1], sep="; ", flush=True)
    if output := options.output or (len(names) == len(WORK) and TABLES / "census.md"):
        versions = describe_machine(["qpax"])["versions"]
        footer = f"Counted for an NVIDIA H100 with jaxlib {versions['jaxlib']} and qpax {versions['qpax']}."
        write_text(output, f"{markdown_table(HEADER, rows)}\n{footer}\n")


if __name__ == "__main__":
    main()
