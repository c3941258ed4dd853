"""The Markdown tables."""

import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import markdown_table
from benchmarks.publishing import publish
from benchmarks.speed.cases import CASES, SHAPES, WORK_TITLES, Case
from benchmarks.speed.cells import (
    NOTHING,
    Results,
    duration,
    error,
    fastest,
    megabytes,
    number,
    ratio,
    remarks,
)
from benchmarks.speed.measure import Record
from benchmarks.speed.solvers import ABLATIONS, DOUBLE, OURS, SHARDED, SOLVERS

_RIVALS = ("Moreau", "qpax")
_OTHERS = {solver.family for solver in SOLVERS.values() if solver.module != "ours"} - set(_RIVALS)


def write_tables(results: Results, machine: dict[str, Any], folder: Path | None) -> None:
    pages = {
        "speed": [_summary(results), *_means(results)],
        "speed_solvers": [*_solver_tables(results), *_step_table(results)],
        "speed_ablation": list(_ablation_tables(results)),
    }
    for name, parts in pages.items():
        publish(name, "\n".join(parts), {"speed": machine}, folder=folder)


def _marked(text: str, record: Record) -> str:
    """A run that failed or is inaccurate never looks like a result."""
    return text + " (inaccurate)" * (record.get("accurate") is False) + " (failed)" * ("failure" in record)


def _titled(family: str) -> str:
    return f"{family}, on every core to our one" if family == "Moreau" else family


def _summary(results: Results) -> str:
    rows = []
    for name, case in CASES.items():
        if case.work != "step" and (records := results.get(name)):
            ours = [records.get(variant, {}) for variant in (OURS, DOUBLE, SHARDED)]
            times = [_marked(duration(record.get("seconds")), record) for record in ours]
            rivals = [fastest(records, family) for family in _RIVALS]
            ratios = [_marked(ratio(best[1]), best[1]) if best else NOTHING for best in rivals]
            other = fastest(records, *_OTHERS)
            last = _marked(f"{SOLVERS[other[0]].family}: {ratio(other[1])}", other[1]) if other else NOTHING
            rows.append([case.title, *times, *ratios, last])
    header = [
        "work",
        "float32 data",
        "float64 data",
        "a device for each core",
        *map(_titled, _RIVALS),
        "fastest other peer",
    ]
    return markdown_table(header, rows)


def _means(results: Results) -> Iterator[str]:
    rows = []
    for work, cases in SHAPES.items():
        runs = [results.get(case.name, {}) for case in cases]
        means = [_mean(runs, ours, family) for ours in (OURS, SHARDED) for family in _RIVALS]
        rows.append([WORK_TITLES[work], *means])
    rivals = [*map(_titled, _RIVALS), *(f"{family}, against a device for each core" for family in _RIVALS)]
    yield markdown_table(["geometric mean over the five Gaussian batches", *rivals], rows)


def _mean(runs: list[dict[str, Record]], ours: str, family: str) -> str:
    pairs = [((fastest(records, family) or ("", {}))[1], records.get(ours, {})) for records in runs]
    if not all("ratio" in peer and "ratio" in own and own["accurate"] for peer, own in pairs):
        return NOTHING
    return f"{number(statistics.geometric_mean(peer['ratio'] / own['ratio'] for peer, own in pairs))}×"


def _heading(case: Case) -> str:
    gradient = f", and of the gradient below {case.gradient_accuracy:.0e}" if case.differentiates else ""
    return f"## {case.title}\n\nError of x below {case.accuracy:.0e}{gradient}.\n"


def _solver_tables(results: Results) -> Iterator[str]:
    for case in CASES.values():
        records = results.get(case.name, {})
        names = [name for name in SOLVERS if name in records and name not in ABLATIONS]
        if names and case.work != "step":
            rows = [_solver_row(case, name, records[name]) for name in names]
            yield _heading(case)
            yield markdown_table(list(rows[0]), [list(row.values()) for row in rows])


def _solver_row(case: Case, name: str, record: Record) -> dict[str, str]:
    seconds = record.get("seconds")
    row = {
        "solver": SOLVERS[name].label,
        "time": duration(seconds),
        "ratio": ratio(record),
        "compile": duration(record.get("compile_seconds")),
        "tolerance": f"1e-{record['digits']}" if "digits" in record else "default" if seconds else NOTHING,
        "median steps": _steps(record, "median_steps"),
        "error of x": error(record.get("error")),
    }
    if case.differentiates:
        row["of the gradient"] = error(record.get("gradient_error"))
    return row | {"peak memory": megabytes(record.get("peak_bytes")), "remarks": remarks(record)}


def _steps(record: Record, key: str) -> str:
    return f"{record[key]:,.0f}" if key in record else NOTHING


def _step_table(results: Results) -> Iterator[str]:
    record = results.get("trace", {}).get(OURS, {})
    names = {
        "product_seconds": "its four products alone",
        "seconds": "recording only the last step",
        "recording_seconds": "recording each step",
    }
    if "seconds" in record:
        yield f"## {CASES['trace'].title}\n"
        yield markdown_table(
            ["work", "time"], [[title, duration(record[key])] for key, title in names.items()]
        )


def _ablation_tables(results: Results) -> Iterator[str]:
    header = ("settings", "median steps", "most steps", "time", "ratio", "error of x", "remarks")
    for case in CASES.values():
        records = results.get(case.name, {})
        if records.keys() & ABLATIONS:
            yield _heading(case)
            names = filter(records.__contains__, (OURS, *ABLATIONS))
            yield markdown_table(header, [_ablation_row(name, records[name]) for name in names])


def _ablation_row(name: str, record: Record) -> list[str]:
    return [
        "default" if name == OURS else SOLVERS[name].label,
        *(_steps(record, key) for key in ("median_steps", "most_steps")),
        duration(record.get("seconds")),
        ratio(record),
        error(record.get("error")),
        remarks(record),
    ]
