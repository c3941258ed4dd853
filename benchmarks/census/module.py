"""Counting the work in the text of a module that XLA compiled for a GPU."""

import collections
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from benchmarks.census.turns import LABEL

# All other operations launch something on the device.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "add-dependency"}
_FREE |= {"opt-barrier", "async-update", "async-done", "copy-done"}
_INSTRUCTION = re.compile(
    r"\s+(?:ROOT )?%(?P<name>\S+) = (?P<type>.+?) (?P<kind>[\w-]+)\((?P<operands>[^)]*)\)"
)


class Instruction(NamedTuple):
    name: str
    kind: str
    size: int  # of the result, in bytes
    operands: list[str]
    attributes: str

    def called(self, role: str) -> list[str]:
        names = re.search(rf"{role}=(\{{[^}}]*\}}|[^\s,]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", names[1]) if names else []

    @property
    def branches(self) -> list[str]:
        roles = "branch_computations", "false_computation", "true_computation"
        names = [name for role in roles for name in self.called(role)]
        if not names:
            raise ValueError(f"The branches of {self.name} were not found.")
        return names

    @property
    def number(self) -> int:
        """The one that `Labelled` gave to this loop or branch."""
        numbers = re.findall(rf'{LABEL}(\d+)/(?:while|cond)"', self.attributes)
        if not numbers:
            raise ValueError(f"{self.name} was made by the compiler, so its turns were not counted.")
        return int(numbers[0])


def _size(type_: str) -> int:
    arrays = re.findall(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]", type_)
    return sum(
        max(int(re.sub(r"\D", "", dtype) or 8) // 8, 1) * math.prod(map(int, filter(None, shape.split(","))))
        for dtype, shape in arrays
    )


def _computations(text: str) -> dict[str, list[Instruction]]:
    found: dict[str, list[Instruction]] = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(", line):
            current = found["ENTRY" if header[1] else header[2]] = []
        elif match := _INSTRUCTION.match(line):
            operands = re.findall(r"%([\w.-]+)", match["operands"])
            current.append(
                Instruction(match["name"], match["kind"], _size(match["type"]), operands, line[match.end() :])
            )
    return found


def count(text: str, turns: Mapping[tuple[int, int], int]) -> collections.Counter[str]:
    """The `launches`, `syncs`, `library_calls`, `bytes` and `kernels` of one call."""
    computations, totals = _computations(text), collections.Counter[str]()

    def visit(name: str, times: int) -> None:
        sizes = {instruction.name: instruction.size for instruction in computations[name]}
        for instruction in computations[name]:
            if instruction.kind == "while":
                fixed = re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.attributes)
                taken = times * int(fixed[1]) if fixed else turns[instruction.number, 0]
                visit(*instruction.called("body"), taken)
                if not fixed:
                    totals["syncs"] += taken + times
                    visit(*instruction.called("condition"), taken + times)
            elif instruction.kind == "conditional":
                totals["syncs"] += times
                for index, branch in enumerate(instruction.branches):
                    visit(branch, turns[instruction.number, index])
            elif instruction.kind == "call":
                visit(*instruction.called("to_apply"), times)
            elif instruction.kind not in _FREE:
                moved = instruction.size + sum(sizes[operand] for operand in instruction.operands)
                library = instruction.kind == "custom-call"
                totals.update(kernels=1, launches=times, bytes=times * moved, library_calls=times * library)

    visit("ENTRY", 1)
    return totals
