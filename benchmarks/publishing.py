"""Writes the benchmarks' tables into the manual, where GitHub shows them too."""

import argparse
import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from benchmarks.common import ROOT, write_text

MANUAL = ROOT / "docs"
Machine = Mapping[str, Any]


class Page(NamedTuple):
    title: str
    command: str  # after `python -m benchmarks.`
    method: str  # the section of the manual that states it
    needs_data: bool = False


_SPEED, _LARGE = "benchmarks.md#speed", "large.md#measurements"
_PUBLIC = "public --small-limit 15", "benchmarks.md#public-problems", True
# The tables that have a file of their own, in `docs/results/`.
PAGES = {
    "speed": Page("Speed beside other solvers", "speed", _SPEED, True),
    "speed_solvers": Page("Speed, solver by solver", "speed", _SPEED, True),
    "speed_ablation": Page("What each aid contributes", "speed", _SPEED),
    "pivots": Page("Where pivots pay", "pivots", "benchmarks.md#where-pivots-pay"),
    "structured": Page(
        "Sparse problems and cones", "structured", "benchmarks.md#sparse-problems-and-cones", True
    ),
    "layers": Page("CVXPY layers", "layers", "benchmarks.md#cvxpy-layers"),
    "first_call": Page("The first call", "first_call", "benchmarks.md#first-call"),
    "public": Page("Public problems", *_PUBLIC),
    "public_files": Page("Public problems, file by file", *_PUBLIC),
    "reading": Page("Reading files", "reading", "benchmarks.md#reading-files", True),
    "differential": Page("Seeded problems", "differential --count 12000", "benchmarks.md#seeded-problems"),
    "games": Page("Games", "games", "benchmarks.md#games"),
    "momentum": Page("What the momentum gains", "momentum", "benchmarks.md#what-the-momentum-gains", True),
    "census": Page("What a GPU would have to do", "census", "benchmarks.md#the-gpu-census"),
    "scale": Page("Growth of time and memory", "scale", "benchmarks.md#growth"),
    "large": Page("Large problems, to a checked accuracy", "large", _LARGE),
    "large_default": Page("Large problems, at default settings", "large", _LARGE),
    "large_step": Page("Large problems: the cost of a step", "large", _LARGE),
    "large_momentum": Page("Large problems: what the momentum gains", "large", _LARGE),
    "spellings": Page("Spellings of everyday models", "spellings", "spellings.md#measurements"),
    "methods": Page("Every method, as published", "methods", "methods.md#which-method-wins"),
}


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


def code_blocks(text: str, language: str = "python") -> list[str]:
    return re.findall(rf"^```(?:{language})\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def page_blocks(page: str) -> list[str]:
    """The `python` blocks of a page of the manual."""
    return code_blocks((MANUAL / f"{page}.md").read_text(encoding="utf-8"))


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
    """Write a table to `file`, into `folder`, or else into the manual, with the machines that ran it.

    There, one of `PAGES` replaces its whole file. Any other goes between two comments of a page.
    """
    machines = machines or {}
    notes = [_described(machine, f" for {who}" * (len(machines) > 1)) for who, machine in machines.items()]
    text = "\n\n".join([text.strip(), *notes]) + "\n"
    if output := file or (folder and folder / f"{name}.md"):
        write_text(output, text)
    elif name in PAGES:
        write_text(MANUAL / "results" / f"{name}.md", f"{heading(name)}\n{text}")
    else:
        _replace(name, text)


def heading(name: str) -> str:
    title, command, method, needs_data = PAGES[name]
    # The census needs an environment of its own.
    line = "make gpu-census" if command == "census" else f"python -m benchmarks.{command}"
    return (
        f"# {title}\n\nThis command writes the whole page. The manual states [its method](../{method}).\n\n"
        f"```sh\n{'FASTFB_DATA=path/to/data ' * needs_data}{line}\n```\n"
    )


def _described(machine: Machine, label: str) -> str:
    cores = f"{machine['cores']} core{'s' * (machine['cores'] != 1)}"
    versions = ", ".join(f"{package} {version}" for package, version in machine["versions"].items())
    return (
        f"Machine{label}: {machine['cpu']}, {cores}, {machine['system']}, JAX device `{machine['device']}`, "
        f"on {machine['date']}.\nVersions: {versions}."
    )


def _replace(name: str, text: str) -> None:
    opening, closing = f"<!-- table: {name} -->\n", "<!-- end of table -->"
    for page in MANUAL.glob("*.md"):
        before, found, rest = page.read_text(encoding="utf-8").partition(opening)
        if found:
            write_text(page, f"{before}{opening}\n{text}\n{rest[rest.index(closing) :]}")
            return
    raise LookupError(f"No page in {MANUAL} has a place for this table:\n{opening}{text}")
