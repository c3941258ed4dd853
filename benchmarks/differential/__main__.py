"""Solve seeded problems, and count the verdicts of independent references on x and its gradient."""

import argparse
from collections import Counter
from pathlib import Path

import jax

from benchmarks.common import describe_machine, markdown_table
from benchmarks.differential import FAMILIES, VERDICTS, judge, make_case, solve
from benchmarks.publishing import publish

PRECISIONS = {"default": None, "float32": "float32", "float64": "float64"}
COLUMNS = (*VERDICTS, "gradients judged")


def count(family: str, seeds: range, precisions: list[str]) -> dict[str, Counter[str]]:
    counts: dict[str, Counter[str]] = {name: Counter() for name in precisions}
    for seed in seeds:
        case = make_case(family, seed)
        for name, tally in counts.items():
            result = judge(case, solve(case, PRECISIONS[name]), PRECISIONS[name])
            tally[result.verdict] += 1
            tally["gradients judged"] += "gradient" in result.errors
            if result.verdict != "right":
                print(f"{result.verdict}: {family}, seed {seed}, {name} precision, {result}", flush=True)
    return counts


def table(counts: dict[str, dict[str, Counter[str]]], precisions: list[str]) -> str:
    rows = []
    for name in precisions:
        tallies = {family: by_precision[name] for family, by_precision in counts.items()}
        tallies["**total**"] = sum(tallies.values(), Counter())
        rows += [[family, name, *(tally[key] for key in COLUMNS)] for family, tally in tallies.items()]
    return markdown_table(["family", "precision", *COLUMNS], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.differential", description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="problems, spread evenly over the families")
    parser.add_argument("--precisions", nargs="+", choices=PRECISIONS, default=["default", "float32"])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--output", type=Path, help="the table's file, in place of the manual")
    args = parser.parse_args(arguments)
    share, rest = divmod(args.count, len(args.families))
    counts = {}
    for index, family in enumerate(args.families):
        seeds = range(args.first_seed, args.first_seed + share + (index < rest))
        counts[family] = count(family, seeds, args.precisions)
        jax.clear_caches()
    text = table(counts, args.precisions)
    publish("differential", text, {"differential": describe_machine()}, file=args.output)
    print(text, end="")


if __name__ == "__main__":
    main()
