"""The checked contents of a problem file, and the clean MPS text that states them."""

import dataclasses
import math
import re
from collections.abc import Iterator

INFINITE = 1e20  # A bound or right side this large is no bound.
TINY = 1e-12  # The lowest threshold at which HiGHS drops matrix entries.

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)


class FileFault(Exception):
    """Why a file cannot be read, and on which line; 0 stands for the whole file."""

    def __init__(self, cause: str, line: int = 0) -> None:
        super().__init__(cause)
        self.line = line


def unsupported(feature: str) -> FileFault:
    return FileFault(f"{feature} are not supported, only linear constraints on continuous variables")


def first_names(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(map(repr, names[:5])) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def number(word: str) -> float:
    if not is_number(word):
        raise FileFault(f"{word!r} is not a number")
    return float(word.lower().replace("d", "e"))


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


@dataclasses.dataclass
class Listing:
    """Rows and columns are numbered in the file's order. `hessian` is a lower triangle."""

    maximise: bool = False
    offset: float = 0.0
    columns: dict[str, int] = dataclasses.field(default_factory=dict)
    kinds: list[str] = dataclasses.field(default_factory=list)
    costs: dict[int, float] = dataclasses.field(default_factory=dict)
    entries: dict[tuple[int, int], float] = dataclasses.field(default_factory=dict)
    hessian: dict[tuple[int, int], float] = dataclasses.field(default_factory=dict)
    sides: dict[int, float] = dataclasses.field(default_factory=dict)
    ranges: dict[int, float] = dataclasses.field(default_factory=dict)
    lower: dict[int, float] = dataclasses.field(default_factory=dict)
    upper: dict[int, float] = dataclasses.field(default_factory=dict)
    integers: list[str] = dataclasses.field(default_factory=list)
    freed: list[str] = dataclasses.field(default_factory=list)  # by a negative upper bound

    def column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def bound(self, name: str, side: str, value: float) -> None:
        """Set a variable's lower ("G"), upper ("L") or fixed ("E") value."""
        column, value = self.column(name), limit(value, side, f"variable {name!r}")
        for other, word, bounds in ("L", "lower", self.lower), ("G", "upper", self.upper):
            if side != other:
                earlier = bounds.get(column, value)
                # Freeing a variable and then bounding one side is common, and means one thing.
                if earlier != value and math.isfinite(earlier):
                    raise FileFault(f"variable {name!r} has two {word} bounds, {earlier:g} and {value:g}")
                bounds[column] = value

    def require_continuous(self) -> None:
        if not self.columns:
            raise FileFault("it has no variables")
        if self.integers:
            raise FileFault(f"integer variables are not supported: {first_names(self.integers)}")

    def cards(self) -> Iterator[str]:
        """The lines of a free-format MPS file with plain names, less the tiny entries."""
        yield from ("NAME clean", "ROWS", " N cost")
        yield from (f" {kind} r{i}" for i, kind in enumerate(self.kinds))
        yield "COLUMNS"
        by_column = [[f" c{j} cost {self.costs.get(j, 0.0)!r}"] for j in self.columns.values()]
        for (i, j), value in self.entries.items():
            if abs(value) > TINY:
                by_column[j].append(f" c{j} r{i} {value!r}")
        yield from map("\n".join, by_column)
        yield from ("RHS", f" set cost {-self.offset!r}")
        yield from (f" set r{i} {value!r}" for i, value in self.sides.items())
        yield "RANGES"
        yield from (f" set r{i} {value!r}" for i, value in self.ranges.items())
        yield "BOUNDS"
        yield from (f" LO set c{j} {value!r}" for j, value in self.lower.items())
        yield from (f" UP set c{j} {value!r}" for j, value in self.upper.items())
        yield "QUADOBJ"
        yield from (f" c{j} c{i} {value!r}" for (i, j), value in self.hessian.items() if abs(value) > TINY)
        yield "ENDATA"
