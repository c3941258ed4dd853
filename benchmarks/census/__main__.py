"""Count what each solver's program would make an H100 do, and write the table. It needs no GPU."""

import dataclasses
from functools import partial
from typing import Any

from benchmarks.census.solvers import count, count_control
from benchmarks.common import describe_machine, markdown_table, run_isolated
from benchmarks.publishing import choose_cases, publish
from benchmarks.speed import problems
from benchmarks.speed.cases import CASES, Case
from benchmarks.speed.cells import error, megabytes, number
from benchmarks.speed.reference import cached_reference

SHAPE = (44, 8, 56)
LABELS = {"ours": "fastfb_jax", "qpax": "qpax"}
HEADER = ("work", "solver", "launches", "host syncs", "traffic", "kernels", "temporaries", "error")


def _qps(shared: bool) -> Case:
    subject = f"1,024 QPs of {SHAPE}" + ", shared matrices" * shared
    generate = partial(problems.dense_qps, 1024, SHAPE, shared)
    return Case("qps-shared" if shared else "qps", subject, generate, "solve", ("qpax",))


WORK = {
    f"{case.name}-{work}": dataclasses.replace(case, work=work, dtype="float32")
    for case in (_qps(False), _qps(True), CASES["paper1000"], CASES["lasso"], CASES["cones"])
    for work in ("solve", "gradient")
}


CONTROL = "control-gradient"
NAMES = [*WORK, CONTROL]


def _jobs(name: str) -> list[tuple[str, str, tuple[Any, ...]]]:
    """The title, the solver and the call of each row."""
    if name == CONTROL:
        return [("64 control problems of horizon 50: solve plus gradient", "ours", (count_control,))]
    case = WORK[name]
    reference, solvers = (
        cached_reference(case.generate()),
        ["ours", "qpax"] if "qpax" in case.peers else ["ours"],
    )
    return [(case.title, solver, (count, case, solver, reference)) for solver in solvers]


def main() -> None:
    (names, output), rows = choose_cases("census", __doc__, NAMES), []
    for title, solver, call in (job for name in names for job in _jobs(name)):
        outcome = run_isolated(*call, timeout=900)
        if outcome.failure:
            raise SystemExit(f"{title}, {LABELS[solver]}: {outcome.failure}")
        (found,) = outcome.values
        launches, syncs, kernels = (f"{found.get(key, 0):,}" for key in ("launches", "syncs", "kernels"))
        traffic, held = f"{number(found['bytes'] / 1e9)} GB", megabytes(found["temporary_bytes"])
        rows.append([title, LABELS[solver], launches, syncs, traffic, kernels, held, error(found["error"])])
        print(*rows[-1], sep="; ", flush=True)
    if output or len(names) == len(NAMES):
        machine = describe_machine(["qpax"])
        versions = machine["versions"]
        footer = f"Counted for an NVIDIA H100 with jaxlib {versions['jaxlib']} and qpax {versions['qpax']}."
        publish("census", f"{markdown_table(HEADER, rows)}\n{footer}\n", {"census": machine}, file=output)


if __name__ == "__main__":
    main()
