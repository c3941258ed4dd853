"""Time sparse and conic problems beside the peers, and write the table."""

import argparse
import fnmatch
import os
from pathlib import Path

from benchmarks import common
from benchmarks.structured import problems
from benchmarks.structured.run import CASES, HEADER, rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.structured", description=__doc__)
    parser.add_argument("--cases", default="*", help=f"a pattern for: {', '.join(CASES)}")
    parser.add_argument("--output", type=Path, help="the table's file; the manual's if all cases run")
    options, table = parser.parse_args(), []
    names = fnmatch.filter(CASES, options.cases)
    if not names:
        parser.error(f"{options.cases!r} matches none of: {', '.join(CASES)}")
    if not os.environ.get("FASTFB_DATA") and set(names) & set(problems.SDPLIB):
        print("Skipped SDPLIB, because FASTFB_DATA is not set.")
        names = [name for name in names if name not in problems.SDPLIB]
    for name in names:
        for row in rows(name):
            print(*row, sep="; ", flush=True)
            table.append(row)
    if output := options.output or (len(names) == len(CASES) and common.TABLES / "structured.md"):
        machine = common.machine_sentence(
            common.describe_machine(["piqp", "clarabel", "moreau", "qpax", "qdldl"])
        )
        common.write_text(output, f"{common.markdown_table(HEADER, table)}\n{machine}\n")


if __name__ == "__main__":
    main()
