"""Picking figures out of the results, and writing them for a reader."""

from benchmarks.speed.measure import Record
from benchmarks.speed.solvers import SOLVERS

Results = dict[str, dict[str, Record]]
NOTHING = "–"


def fastest(records: dict[str, Record], *families: str) -> tuple[str, Record] | None:
    """The fastest sound run among the families, or their fastest run if none is sound."""
    runs = [run for run in records.items() if SOLVERS[run[0]].family in families and "ratio" in run[1]]
    return min(
        runs, key=lambda run: (not run[1]["accurate"], "failure" in run[1], run[1]["ratio"]), default=None
    )


def number(value: float) -> str:
    """To two digits, since the machine's noise hides a third."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return NOTHING
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{number(seconds * factor)} {unit}"


def megabytes(size: float | None) -> str:
    return NOTHING if size is None else f"{number(size / 1e6)} MB"


def error(value: float | str | None) -> str:
    return NOTHING if value is None else value if isinstance(value, str) else f"{value:.1e}"


def ratio(record: Record) -> str:
    return f"{number(record['ratio'])}×" if "ratio" in record else NOTHING


def remarks(record: Record) -> str:
    notes = [
        record.get("accurate") is False and "misses the accuracy",
        record.get("unsolved") and f"{record['unsolved']} unsolved",
        record.get("excused"),
        record.get("failure"),
    ]
    return "; ".join(note for note in notes if note)
