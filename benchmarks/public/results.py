"""The saved results: for each solver, a CSV file of rows and a JSON file that describes the machine."""

import csv
import io
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.common import write_json, write_text


class Row(NamedTuple):
    """One solver on one file. Times are in seconds, and `preparation` is conversion and compilation."""

    folder: str
    file: str
    size: str
    limit: float
    status: str
    verdict: str = "open"
    preparation: float = math.nan
    seconds: float = math.nan
    iterations: int = 0
    objective_error: float = math.nan
    violation: float = math.nan


def read_rows(folder: Path, solver: str) -> list[Row]:
    path, types = folder / f"{solver}.csv", Row.__annotations__
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return [Row(**{name: types[name](text) for name, text in line.items()}) for line in csv.DictReader(lines)]


def read_machine(folder: Path, solver: str) -> dict[str, Any]:
    return json.loads((folder / f"{solver}.json").read_text(encoding="utf-8"))


def save(folder: Path, solver: str, rows: Iterable[Row], machine: dict[str, Any]) -> None:
    """Add rows to a solver's results. They replace earlier ones for the same files."""
    merged = {(row.folder, row.file): row for row in (*read_rows(folder, solver), *rows)}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(Row._fields)
    for _, row in sorted(merged.items()):
        writer.writerow(f"{value:.4g}" if isinstance(value, float) else value for value in row)
    write_text(folder / f"{solver}.csv", text.getvalue())
    write_json(folder / f"{solver}.json", machine)
