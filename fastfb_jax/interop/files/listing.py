"""The checked contents of a problem file, and the checks that both formats share."""

import dataclasses
import math
from array import array
from collections.abc import Iterable
from typing import NamedTuple

INFINITE = 1e20  # A bound or right side this large is no bound, as in CPLEX and HiGHS.
OBJECTIVE = -1  # The row that holds the costs.


class FileFault(Exception):
    """Why a file cannot be read, and on which line; 0 stands for the whole file."""

    def __init__(self, cause: str, line: int = 0) -> None:
        super().__init__(cause)
        self.line = line


def unsupported(feature: str) -> FileFault:
    return FileFault(f"{feature} are not supported, only linear constraints on continuous variables")


def first_names(names: Iterable[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(map(repr, names[:5])) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _parsed(word: str) -> float:
    """NaN for what is no number. Python takes more than files may hold, but not Fortran's 1D3."""
    if "_" in word or not word.isascii():
        return math.nan
    try:
        return float(word)
    except ValueError:
        try:
            return float(word.lower().replace("d", "e"))
        except ValueError:
            return math.nan


def is_number(word: str) -> bool:
    return not math.isnan(_parsed(word))


def number(word: str) -> float:
    value = _parsed(word)
    if math.isnan(value):
        raise FileFault(f"{word!r} is not a number")
    return value


def coefficient(word: str) -> float:
    value = number(word)
    if math.isinf(value):
        raise FileFault(f"the coefficient {word!r} is not finite")
    return value


def limit(value: float, side: str, owner: str) -> float:
    """Check a lower ("G"), upper ("L") or fixed ("E") value, which may be infinite only outward."""
    if abs(value) < INFINITE:
        return value
    if side != ("L" if value > 0 else "G"):
        raise FileFault(f"{owner} can never meet its limit {value:g}, which counts as infinite")
    return math.copysign(math.inf, value)


class Entries(NamedTuple):
    """Coefficients in packed arrays, because a file may hold a hundred million."""

    rows: "array[int]"
    columns: "array[int]"
    values: "array[float]"


@dataclasses.dataclass
class Listing:
    """Rows and columns are numbered in the file's order. `hessian` is a lower triangle.

    Entries in a negative row other than `OBJECTIVE` are ignored.
    """

    maximise: bool = False
    offset: float = 0.0
    columns: dict[str, int] = dataclasses.field(default_factory=dict)
    entries: Entries = dataclasses.field(default_factory=lambda: Entries(array("i"), array("i"), array("d")))
    hessian: dict[tuple[int, int], float] = dataclasses.field(default_factory=dict)
    row_lower: list[float] = dataclasses.field(default_factory=list)
    row_upper: list[float] = dataclasses.field(default_factory=list)
    lower: dict[int, float] = dataclasses.field(default_factory=dict)
    upper: dict[int, float] = dataclasses.field(default_factory=dict)
    integers: dict[str, None] = dataclasses.field(default_factory=dict)  # An ordered set.
    doubts: list[str] = dataclasses.field(default_factory=list)  # Warnings, each to follow the file's name.

    def column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def bound(self, name: str, side: str, value: float, replaced: list[str] | None = None) -> None:
        """Set a variable's lower ("G"), upper ("L") or fixed ("E") value.

        A second value is a fault, unless there is a list for the names whose bound was `replaced`.
        """
        column = self.column(name)
        if abs(value) >= INFINITE:
            value = limit(value, side, f"variable {name!r}")
        for other, word, bounds in ("L", "lower", self.lower), ("G", "upper", self.upper):
            if side != other:
                earlier = bounds.get(column, value)
                # Freeing a variable and then bounding one side is common, and means one thing.
                if earlier != value and math.isfinite(earlier):
                    if replaced is None:
                        cause = f"variable {name!r} has two {word} bounds, {earlier:g} and {value:g}"
                        raise FileFault(f"{cause}; readers disagree on which counts, so keep one")
                    replaced.append(name)
                bounds[column] = value

    def require_continuous(self) -> None:
        if not self.columns:
            raise FileFault("it has no variables")
        if self.integers:
            raise FileFault(f"integer variables are not supported: {first_names(self.integers)}")
