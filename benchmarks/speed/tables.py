"""The Markdown tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import machine_sentence, markdown_table, write_text
from benchmarks.speed.cases import CASES, Case
from benchmarks.speed.cells import NOTHING, Results, duration, error, megabytes, number, remarks, speedup
from benchmarks.speed.measure import Record
from benchmarks.speed.solvers import ABLATIONS, OURS, SOLVERS
from benchmarks.speed.targets import HEADER, target_rows

METHOD = """\
Times are medians of repeats and include each solver's set-up, but neither compilation nor conversion to the
solver's input format. A peer that takes over 2 s is timed once. fastfb_jax runs with default settings, and
a peer with the loosest power of ten as its tolerance that meets the accuracy. The error of x is the largest
absolute error in the batch, against a reference that meets the optimality conditions to 1e-10. A QP of n
variables has n/5 equalities and n inequalities. "Gradient in all data" differentiates Σ ½‖x − 1‖² in
P, q, A, b, G and h; its error is the relative Euclidean error of the worst of them.
"""
TARGETS = """\
Where a peer was run in several ways, the fastest accurate one counts. SCS, Clarabel and PIQP get the paper's
problem in epigraph form; "PIQP on the dual" gets the smaller dense dual problem, which a user has to derive.
"""
MEMORY = """\
Peak memory is that of the whole process on the host, with Python, the compiler and the data. Buffers are
what the compiled program holds on its device: arguments, results and temporaries.
"""
ABLATION = """\
Each row switches off the named aids and keeps the rest. Without momentum the method is
`KrasnoselskiiMann(relaxation=1.8)`; without the factorised metric the splitting is `PrimalDual()`.
"""
GROWTH = [f"qp50x{count}-own-gradient" for count in (1, 16, 256, 4096)]
GROWTH += [f"qp50x{count}-shared-gradient" for count in (256, 4096)]


def write_tables(results: Results, machine: dict[str, Any], folder: Path) -> None:
    pages = {
        "speed": [markdown_table(HEADER, target_rows(results)), TARGETS, METHOD],
        "speed_solvers": [*_solver_tables(results), METHOD, MEMORY],
        "speed_growth": [_growth_table(results), MEMORY],
        "speed_ablation": [*_ablation_tables(results), ABLATION],
    }
    footer = f"{machine_sentence(machine)} Command: `python -m benchmarks.speed`.\n"
    for name, parts in pages.items():
        write_text(folder / f"{name}.md", "\n".join([*parts, footer]))


def _heading(case: Case) -> str:
    gradient = f", and of the gradient below {case.gradient_accuracy:.0e}" if case.differentiates else ""
    return f"### {case.title}\n\nError of x below {case.accuracy:.0e}{gradient}.\n"


def _solver_tables(results: Results) -> Iterator[str]:
    for case in CASES.values():
        records = results.get(case.name, {})
        names = [name for name in SOLVERS if name in records and name not in ABLATIONS]
        if names and case.work != "step":
            rows = [_solver_row(case, name, records[name], records.get(OURS, {})) for name in names]
            yield _heading(case)
            yield markdown_table(list(rows[0]), [list(row.values()) for row in rows])


def _solver_row(case: Case, name: str, record: Record, ours: Record) -> dict[str, str]:
    seconds = record.get("seconds")
    compared = name != OURS and seconds and "seconds" in ours
    row = {"solver": SOLVERS[name].label, "time": duration(seconds)}
    if case.work == "loop":
        row["a call"] = duration(seconds and seconds / record["instances"])
    row |= {
        "fastfb_jax is": speedup(seconds / ours["seconds"]) if compared else NOTHING,
        "compile": duration(record.get("compile_seconds")),
        "tolerance": f"1e-{record['digits']}" if "digits" in record else "default" if seconds else NOTHING,
        "error of x": error(record.get("error")),
    }
    if case.differentiates:
        row["of the gradient"] = error(record.get("gradient_error"))
    return row | {"peak memory": megabytes(record.get("peak_bytes")), "remarks": remarks(record)}


def _growth_table(results: Results) -> str:
    rows = []
    for name in GROWTH:
        record = results.get(name, {}).get(OURS, {})
        if "seconds" in record:
            seconds, size, count = record["seconds"], record.get("buffer_bytes"), record["instances"]
            times = duration(seconds), duration(seconds / count)
            sizes = megabytes(size), megabytes(size and size / count), megabytes(record["peak_bytes"])
            rows.append((CASES[name].title, *times, *sizes, remarks(record)))
    header = ("work", "time", "time a QP", "buffers", "buffers a QP", "peak memory", "remarks")
    return markdown_table(header, rows)


def _ablation_tables(results: Results) -> Iterator[str]:
    for case in CASES.values():
        records = results.get(case.name, {})
        if not records.keys() & ABLATIONS:
            continue
        default = records.get(OURS, {}).get("seconds")
        rows = []
        for name in filter(records.__contains__, (OURS, *ABLATIONS)):
            record = records[name]
            seconds = record.get("seconds")
            steps = (f"{record[key]:,.0f}" if seconds else NOTHING for key in ("median_steps", "most_steps"))
            ratio = f"{number(seconds / default)}×" if seconds and default else NOTHING
            label = "default" if name == OURS else SOLVERS[name].label
            rows.append(
                (label, *steps, duration(seconds), ratio, error(record.get("error")), remarks(record))
            )
        yield _heading(case)
        header = (
            "settings",
            "median steps",
            "most steps",
            "time",
            "against default",
            "error of x",
            "remarks",
        )
        yield markdown_table(header, rows)
