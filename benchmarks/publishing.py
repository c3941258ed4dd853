"""Writes the benchmarks' tables into the manual's pages, where GitHub shows them too."""

import argparse
import fnmatch
import json
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from benchmarks.common import RESULTS, ROOT, markdown_table, write_json, write_text

MANUAL, MACHINES = ROOT / "docs", RESULTS / "machines.json"
Machine = Mapping[str, Any]


def choose_cases(
    command: str, description: str | None, cases: Collection[str]
) -> tuple[list[str], Path | None]:
    """The command line of a benchmark with one table: the cases to run, and a file in place of the manual."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{command}", description=description)
    parser.add_argument("--cases", default="*", help=f"a pattern for: {', '.join(cases)}")
    parser.add_argument("--output", type=Path, help="the table's file; the manual's if all cases run")
    options = parser.parse_args()
    if not (names := fnmatch.filter(cases, options.cases)):
        parser.error(f"{options.cases!r} matches none of: {', '.join(cases)}")
    return names, options.output


def page_blocks(page: str) -> list[str]:
    """The `python` blocks of a page of the manual."""
    text = (MANUAL / f"{page}.md").read_text(encoding="utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run_blocks(blocks: Sequence[str], earlier: SimpleNamespace | None = None, **changes: Any) -> Any:
    """The names that they define, after those of earlier blocks, of which some may be changed."""
    page = SimpleNamespace(**(vars(earlier) if earlier else {}) | changes)
    for block in blocks:
        exec(block, vars(page))
    return page


def publish(
    name: str,
    text: str,
    machines: Mapping[str, Machine] | None = None,
    *,
    file: Path | None = None,
    folder: Path | None = None,
) -> None:
    """Replace the manual's table of that name, or else write it to `file` or into `folder`.

    `machines` says what each command was timed on. The manual lists them all in one place.
    """
    if output := file or (folder and folder / f"{name}.md"):
        write_text(output, f"{text}\n{_machine_table(machines)}" if machines else text)
        return
    _replace(name, text)
    if machines:
        saved = json.loads(MACHINES.read_text(encoding="utf-8")) | {name: machines}
        write_json(MACHINES, saved)
        _replace("machines", _machine_table({k: v for each in saved.values() for k, v in each.items()}))


def _replace(name: str, text: str) -> None:
    opening, closing = f"<!-- table: {name} -->\n", "<!-- end of table -->"
    for page in MANUAL.glob("*.md"):
        before, found, rest = page.read_text(encoding="utf-8").partition(opening)
        if found:
            write_text(page, f"{before}{opening}\n{text.strip()}\n\n{rest[rest.index(closing) :]}")
            return
    raise LookupError(f"No page in {MANUAL} has a place for this table:\n{opening}{text}")


def _machine_table(machines: Mapping[str, Machine]) -> str:
    names: dict[tuple[Any, ...], list[str]] = defaultdict(list)
    versions: dict[str, dict[str, None]] = defaultdict(dict)
    for name, machine in machines.items():
        names[tuple(machine[key] for key in ("cpu", "cores", "system", "device", "date"))].append(name)
        for package, version in machine["versions"].items():
            versions[package][version] = None
    rows: Sequence[Any] = [[", ".join(group), *key] for key, group in names.items()]
    table = markdown_table(["benchmark", "CPU", "cores", "system", "JAX device", "date"], rows)
    return f"{table}\nVersions: {', '.join(f'{k} ' + ' or '.join(v) for k, v in versions.items())}.\n"
