"""Markdown tables and the performance profile, from the saved results."""

import math
import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.common import FIGURES, markdown_table
from benchmarks.public.problems import FOLDERS, MAX_ITER, TOLERANCE
from benchmarks.public.results import Row, read_machine, read_rows
from benchmarks.public.solvers import COMPILED, LABELS
from benchmarks.publishing import publish

Results = dict[str, list[Row]]

_SETS = dict(zip(FOLDERS, ("Maros-Mészáros", "Netlib", "Netlib infeasible", "Formats"), strict=True))
_LARGE = "Large files"


def _group(row: Row) -> str:
    return _LARGE if row.size == "large" else _SETS[row.folder]


def _by_group(results: Results) -> dict[str, Results]:
    groups = {
        group: {solver: [row for row in rows if _group(row) == group] for solver, rows in results.items()}
        for group in (*_SETS.values(), _LARGE)
    }
    return {group: part for group, part in groups.items() if any(part.values())}


def _time(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def _count(rows: list[Row]) -> str:
    return f"{sum(row.verdict == 'right' for row in rows)} of {len(rows)}"


def _mean_time(rows: list[Row], shift: float = 0.01) -> str:
    times = [row.seconds if row.verdict == "right" else row.limit for row in rows]
    return _time(statistics.geometric_mean(seconds + shift for seconds in times) - shift)


def _preparation(rows: list[Row]) -> str:
    times = [row.preparation for row in rows if not math.isnan(row.preparation)]
    return _time(statistics.median(times)) if times else ""


def _cell(row: Row | None) -> str:
    if row is None:
        return ""
    if row.verdict == "right":
        return f"{_time(row.seconds)} ({row.iterations:,})"
    if row.verdict == "false":
        return f"**false**: {row.status}"
    return "inaccurate" if row.status == "solved" else row.status.partition(":")[0].replace("_", " ")


def _summary(results: Results) -> str:
    header = ["", *(LABELS[solver] for solver in results)]

    def line(name: str, part: Results, cell: Callable[[list[Row]], object]) -> list[object]:
        return [name, *(cell(rows) if rows else "" for rows in part.values())]

    groups = _by_group(results)
    counts = [line(group, part, _count) for group, part in groups.items()]
    counts.append(line("False answers", results, lambda rows: sum(row.verdict == "false" for row in rows)))
    counts.append(line("Out of time", results, lambda rows: sum(row.status == "timeout" for row in rows)))
    times = [line(group, part, _mean_time) for group, part in groups.items()]
    compiled = {solver: rows if solver in COMPILED else [] for solver, rows in results.items()}
    times.append(line("Compilation, median", compiled, _preparation))
    return (
        f"Right answers:\n\n{markdown_table(header, counts)}\n"
        "Time to solve, as a geometric mean shifted by 10 ms. A file without a right answer counts as the "
        f"time limit.\n\n{markdown_table(header, times)}"
    )


def _files(results: Results) -> str:
    text = "A right answer shows its time and steps. Any other shows what happened.\n"
    for group, part in _by_group(results).items():
        cells = [{row.file: row for row in rows} for rows in part.values()]
        files = sorted(set().union(*cells), key=str.lower)
        lines = [[file, *(_cell(column.get(file)) for column in cells)] for file in files]
        text += "\n" + markdown_table([group, *(LABELS[solver] for solver in part)], lines)
    return text


def _caption(results: Results) -> str:
    rules = []
    for size, tol in TOLERANCE.items():
        if limits := sorted({row.limit for rows in results.values() for row in rows if row.size == size}):
            seconds = " or ".join(f"{limit:g}" for limit in limits)
            rules.append(f"{size.capitalize()} files: tolerance {tol:.0e}, {MAX_ITER:,} steps, {seconds} s.")
    return " ".join(rules)


def profile(results: Results) -> dict[str, np.ndarray]:
    """Each solver's sorted ratios to the best time, on the files that all ran. A failure is infinite."""
    times = {
        solver: {row.file: row.seconds if row.verdict == "right" else np.inf for row in rows}
        for solver, rows in results.items()
        if rows
    }
    files = sorted(set.intersection(*map(set, times.values())))
    table = np.array([[column[file] for file in files] for column in times.values()])
    best = table.min(axis=0)
    return dict(zip(times, np.sort(table / np.where(np.isfinite(best), best, 1)), strict=True))


def _draw(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    groups = {group: part for group, part in _by_group(results).items() if group != _SETS["formats"]}
    if not groups:
        return
    figure = Figure(figsize=(3.2 * len(groups) + 1.2, 3.2), layout="constrained")
    panels = figure.subplots(1, len(groups), sharey=True, squeeze=False)[0]
    lines = {}
    for axes, (group, part) in zip(panels, groups.items(), strict=True):
        ratios = profile(part)
        end = 2 * max(np.max(r[np.isfinite(r)], initial=5) for r in ratios.values())
        for solver, r in ratios.items():
            factors = np.concatenate([[1], r[np.isfinite(r)], [end]])
            share = np.searchsorted(r, factors, side="right") / max(len(r), 1)
            style = {
                "color": f"C{list(LABELS).index(solver)}",
                "linewidth": 2.5 if solver == "fastfb" else 1.3,
            }
            (lines[LABELS[solver]],) = axes.step(factors, share, where="post", **style)
        axes.set(title=group, xscale="log", xlim=(1, end), ylim=(0, 1.02), xlabel="time / best time")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("share of files answered rightly")
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def write_report(folder: Path, output: Path | None) -> str:
    """Write the tables and the figure, into the manual or else into `output`, and return the summary."""
    results = {solver: rows for solver in LABELS if (rows := read_rows(folder, solver))}
    if not results:
        return f"There are no results in {folder}."
    machines, named = {LABELS[solver]: read_machine(folder, solver) for solver in results}, {}
    for machine in machines.values():
        there = [label for label, other in machines.items() if other == machine]
        named["public" + f" ({', '.join(there)})" * (len(there) < len(machines))] = machine
    publish("public", f"{_summary(results)}\n{_caption(results)}\n", named, folder=output)
    publish("public_files", _files(results), named, folder=output)
    _draw(results, (output or FIGURES) / "public_profile.png")
    return _summary(results)
