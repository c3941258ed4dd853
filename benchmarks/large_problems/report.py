"""The tables and the picture of `benchmarks.large`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import markdown_table
from benchmarks.large_problems.cases import CASES, Case
from benchmarks.large_problems.measure import DEFAULT, GRADIENTS, MATCHED, METHODS
from benchmarks.publishing import publish
from benchmarks.speed.cells import NOTHING, duration, error, megabytes, number
from benchmarks.speed.measure import Record

NAMES = {
    "condat_vu": "the loop",
    "mpax": "MPAX",
    "jaxopt": "JAXopt",
    "skglm": "skglm",
    "celer": "celer",
    "sklearn": "scikit-learn",
}
PANELS = "deblurring-anisotropic-192", "cover-1e5", "transport-1e5"
COLOURS = {"FastFB": "#1565c0", "plain": "#8d99a3", "Halpern": "#e08a1e"}


def _steps(record: Record) -> str:
    return f"{record['steps']:,}" if record.get("steps") else NOTHING


def _timed(case: Case, record: Record) -> str:
    if "failure" in record:
        return "out of time" if record["failure"] == "timeout" else "failed"
    short = f", only to {error(record['error'])}" * (record["error"] > case.accuracy)
    return duration(record["seconds"]) + (short or ", unfinished" * (not record["solved"]))


def _peer_rows(case: Case, records: dict[str, Record]) -> list[list[str]]:
    ours, rows = records.get(MATCHED) or records[DEFAULT], []
    for solver in filter(records.__contains__, case.peers):
        peer, mine = records[solver], [case.title, _timed(case, ours), _steps(ours)]
        ratio = (
            f"{number(peer['seconds'] / ours['seconds'])}×"
            if "seconds" in peer and "seconds" in ours
            else NOTHING
        )
        costs = duration(peer.get("first_call")), megabytes(peer.get("peak_bytes"))
        rows.append(
            [*([""] * 3 if rows else mine), NAMES[solver], _timed(case, peer), _steps(peer), ratio, *costs]
        )
    return rows


def _default_row(case: Case, records: dict[str, Record]) -> list[str]:
    ours = records[DEFAULT]
    costs = duration(ours.get("first_call")), megabytes(ours.get("peak_bytes"))
    differentiated = [_timed(case, records[name]) if name in records else NOTHING for name in GRADIENTS]
    return [case.title, _timed(case, ours), _steps(ours), error(ours.get("error")), *costs, *differentiated]


def steps_to(accuracy: float, curve: list[list[float]]) -> str:
    """Between the last two points of a search, the error is taken to fall geometrically."""
    steps, errors = np.array(curve[-2:]).T
    if errors[-1] > accuracy:
        return f"over {steps[-1]:,.0f}"
    return number(np.interp(-math.log(accuracy), -np.log(errors.clip(1e-12)), steps))


def _step_table(found: dict[str, Record]) -> str:
    rows = [
        [title, duration(pair["ours"]), duration(pair["theirs"]), number(pair["ours"] / pair["theirs"])]
        for title, pair in found.items()
    ]
    return markdown_table(["work", "fastfb_jax", "the other", "ours over theirs"], rows)


def write_tables(results: dict[str, Any], folder: Path | None) -> None:
    done = [(case, results["cases"][name]) for name, case in CASES.items() if name in results["cases"]]
    machines = {"large": results["machine"]}
    header = [
        "work",
        "ours",
        "steps",
        "peer",
        "its time",
        "its steps",
        "ratio",
        "its first call",
        "its memory",
    ]
    rows = [row for pair in done for row in _peer_rows(*pair)]
    publish("large", markdown_table(header, rows), machines, folder=folder)
    header = [
        "work",
        "time",
        "steps",
        "error",
        "first call",
        "peak memory",
        "with the gradient",
        "and `tol=1e-4`",
    ]
    rows = [_default_row(case, records) for case, records in done if DEFAULT in records]
    publish("large_default", markdown_table(header, rows), machines, folder=folder)
    rows = [
        [case.title, *(steps_to(case.accuracy, records["momentum"][method]) for method in METHODS)]
        for case, records in done
        if "momentum" in records
    ]
    publish("large_momentum", markdown_table(["work", *METHODS], rows), machines, folder=folder)
    if "step" in results["cases"]:
        publish("large_step", _step_table(results["cases"]["step"]), machines, folder=folder)


def write_plot(cases: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    panels = [name for name in PANELS if "momentum" in cases.get(name, {})]
    if not panels:
        return
    figure = Figure(figsize=(3.7 * len(panels), 3.3), layout="constrained")
    for axes, name in zip(
        figure.subplots(1, len(panels), sharey=True, squeeze=False)[0], panels, strict=True
    ):
        for method, curve in cases[name]["momentum"].items():
            width = 2.5 if method == "FastFB" else 1.5
            axes.semilogy(*np.array(curve).T, color=COLOURS[method], linewidth=width, label=method)
        if curve := cases[name].get("condat_vu", {}).get("curve"):
            label = "hand-written Condat-Vũ"
            axes.semilogy(*np.array(curve).T, "--", color="black", linewidth=1.2, label=label)
        axes.set(title=CASES[name].title, xlabel="steps", xlim=(0, None), ylim=(CASES[name].accuracy, 0.1))
        axes.legend(frameon=False)
    figure.axes[0].set_ylabel("relative error")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
