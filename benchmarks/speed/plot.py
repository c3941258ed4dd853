"""The headline plot."""

from pathlib import Path
from typing import Any

from benchmarks.speed.cases import CASES
from benchmarks.speed.cells import Results, duration, fastest
from benchmarks.speed.measure import Record
from benchmarks.speed.solvers import OURS, SOLVERS

PANELS = (
    "qp4x4096-own-solve",
    "qp4x4096-own-gradient",
    "qp30x256-own-solve",
    "qp30x256-own-gradient",
    "qp50x256-own-solve",
    "qp50x256-own-gradient",
    "lasso",
    "paper10000",
)
OUR_COLOUR, PEER_COLOUR = "#1565c0", "#8d99a3"


def _bests(records: dict[str, Record]) -> list[tuple[str, Record]]:
    """Each family's best run, fastest first."""
    families = {SOLVERS[name].family for name in records if name == OURS or SOLVERS[name].module != "ours"}
    runs = [(family, best[1]) for family in families if (best := fastest(records, family))]
    return sorted(runs, key=lambda run: run[1]["seconds"])


def write_plot(results: Results, machine: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    panels = [(CASES[name], runs) for name in PANELS if (runs := _bests(results.get(name, {})))]
    if not panels:
        return
    heights = [max(len(runs) for _, runs in panels[i : i + 2]) for i in range(0, len(panels), 2)]
    figure = Figure(figsize=(11, 1 + sum(0.75 + 0.24 * height for height in heights)), layout="constrained")
    grid = figure.subplots(len(heights), 2, height_ratios=heights, sharex=True, squeeze=False)
    times = [record["seconds"] for _, runs in panels for _, record in runs]
    for axes, (case, runs) in zip(grid.flat, panels, strict=False):
        _panel(axes, runs)
        axes.set_title(case.title.replace(": ", "\n"), loc="left", fontsize=10)
        axes.set_xlim(min(times) / 2, max(times) * 8)
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    figure.suptitle("Time at equal checked accuracy (further left is faster)", fontweight="bold")
    device = machine["device"]
    hardware = f"{machine['cpu']}, cores: {machine['cores']}" if device == "cpu" else device
    figure.supxlabel(f"Seconds, with set-up and without compilation. {hardware}", fontsize=9)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def _panel(axes: Any, runs: list[tuple[str, Record]]) -> None:
    """Dots, since the length of a bar means nothing on a logarithmic axis."""
    for row, (family, record) in enumerate(runs):
        ours = family == SOLVERS[OURS].family
        colour, seconds = OUR_COLOUR if ours else PEER_COLOUR, record["seconds"]
        axes.hlines(row, 0, seconds, color=colour, linewidth=0.7, linestyle=":")
        axes.plot(seconds, row, "o", color=colour, markerfacecolor=colour if record["accurate"] else "white")
        label = duration(seconds) + ("" if record["accurate"] else ", inaccurate")
        style = {"fontsize": 9, "va": "center", "fontweight": "bold" if ours else "normal"}
        axes.annotate(label, (seconds, row), xytext=(7, 0), textcoords="offset points", **style)
    axes.set_xscale("log")
    axes.set_yticks(range(len(runs)), [family for family, _ in runs], fontsize=9)
    axes.set_ylim(len(runs) - 0.4, -0.6)
    axes.tick_params(which="minor", length=0)
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right"]].set_visible(False)
