"""A strict pass over an MPS or QPS file, in free or fixed format."""

import math
import re

from fastfb_jax.interop.files.listing import (
    FileFault,
    Listing,
    coefficient,
    is_number,
    limit,
    number,
    unsupported,
)

_QUADRATIC = ("QUADOBJ", "QSECTION", "QMATRIX", "QCMATRIX")
_REFUSED = {
    "SOS": "SOS constraints",
    "SETS": "SOS constraints",
    "CSECTION": "cone constraints",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
}
_SECTIONS = {"NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_SECTIONS |= {*_QUADRATIC, *_REFUSED}
# The six fields of a fixed-format line. Numbers may overrun a little, and columns 73 to 80 are a label.
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{14}) (.{8})  (.{23}).{8}")


def list_mps(text: str) -> Listing:
    lines = [(n, line.rstrip()) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line and not line.lstrip().startswith("*")]
    ends = [i for i, (_, line) in enumerate(lines) if line.upper().split()[0] == "ENDATA"]
    if not ends:
        raise FileFault("ENDATA is missing, so the file is cut off or is not in MPS format")
    for n, line in lines[ends[0] + 1 :]:
        if line.upper().split()[0] in _SECTIONS:
            raise FileFault(f"the file goes on after the ENDATA of line {lines[ends[0]][0]}", n)
    try:
        return _Pass(fixed=False).run(lines[: ends[0]])
    except FileFault as free:
        # Only fixed format allows spaces in names. The format that got further has the real fault.
        try:
            return _Pass(fixed=True).run(lines[: ends[0]])
        except FileFault as fixed:
            raise max(free, fixed, key=lambda fault: fault.line or math.inf) from None


def _fixed_fields(line: str) -> list[str]:
    match = _FIXED.fullmatch(line.ljust(80))
    if not match:
        raise FileFault("the fields are not in the columns of fixed format, which this file needs")
    return [field.strip() for field in match.groups() if field.strip()]


def _expect(fields: list[str], counts: tuple[int, ...], form: str) -> None:
    if len(fields) not in counts:
        raise FileFault(f"expected {form}, but found {' '.join(fields)!r}")


class _Pass:
    """One reading of the lines, with a method for the data lines of each section."""

    def __init__(self, fixed: bool) -> None:
        self.fixed = fixed
        self.listing = Listing()
        self.sections: list[str] = []
        self.rows: dict[str, int | None] = {}  # None for the rows of type N
        self.objective: str | None = None
        self.sense: str | None = None
        self.integer = False
        self.line = 0
        self.undeclared: dict[str, int] = {}
        self.set_name: str | None = None
        self.values: dict[str, float] = {}
        self.squares: dict[tuple[str, str], float] = {}

    def run(self, lines: list[tuple[int, str]]) -> Listing:
        for n, line in lines:
            self.line = n
            try:
                self._line(line)
            except FileFault as fault:
                raise FileFault(str(fault), n) from None
        self._finish()
        return self.listing

    def _line(self, line: str) -> None:
        words = line.split()
        first, flush = words[0].upper(), not line[0].isspace()
        opening = "ROWS" not in self.sections
        if first in _SECTIONS and (len(words) == 1 or opening or (flush and len(words) == 2)):
            return self._header(first, words[1:])
        section = self.sections[-1] if self.sections else "NAME"
        if section == "OBJSENSE":
            return self._sense(words)
        if section == "OBJNAME":
            self.objective = line.strip()
            return None
        if flush and len(words) == 1:
            raise FileFault(f"unknown section {words[0]!r}")
        if section == "NAME":
            raise FileFault(f"expected the section ROWS, but found {line.strip()[:40]!r}")
        fields = _fixed_fields(line) if self.fixed else words
        # A dollar sign where a second row name could stand opens a comment.
        for place in (2, 3):
            if len(fields) > place and fields[place][0] == "$" and not self._known(fields[place]):
                fields = fields[:place]
        readers = {"ROWS": self._row, "COLUMNS": self._column, "BOUNDS": self._bound}
        return readers.get(section, self._square if section in _QUADRATIC else self._side)(fields)

    def _known(self, name: str) -> bool:
        return name in self.rows or name in self.listing.columns

    def _header(self, section: str, rest: list[str]) -> None:
        if section in _REFUSED:
            raise unsupported(_REFUSED[section])
        if section in _QUADRATIC and rest and self._known_row(rest[0]) != self.objective:
            raise unsupported(f"quadratic constraints, such as row {rest[0]!r},")
        if section in self.sections or (section in _QUADRATIC and set(_QUADRATIC) & set(self.sections)):
            raise FileFault(f"the section {section} repeats an earlier one")
        if section == "OBJNAME" and "ROWS" in self.sections:
            raise FileFault("the section OBJNAME must come before ROWS")
        needed = "ROWS" if section == "COLUMNS" else "COLUMNS"
        if section in ("COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC) and needed not in self.sections:
            raise FileFault(f"the section {needed} is missing before {section}")
        self.sections.append(section)
        self.set_name, self.values = None, {}
        if section == "OBJSENSE" and rest:
            self._sense(rest)
        if section == "OBJNAME" and rest:
            self.objective = " ".join(rest)

    def _sense(self, words: list[str]) -> None:
        word = " ".join(words)
        if self.sense or not re.fullmatch("(MAX|MIN)(IMI[SZ]E)?", word.upper()):
            raise FileFault(f"OBJSENSE takes one MAX or MIN, but found {word!r}")
        self.sense = word.upper()[:3]

    def _known_row(self, name: str) -> str:
        if name not in self.rows:
            raise FileFault(f"row {name!r} is not declared in ROWS")
        return name

    def _mention(self, name: str) -> str:
        """Some writers leave a variable with only quadratic terms out of COLUMNS, so judge at the end."""
        if name not in self.listing.columns:
            self.listing.column(name)
            self.undeclared[name] = self.line
        return name

    def _one_set(self, name: str) -> None:
        """Readers disagree on a second vector: some merge it with the first, and some skip it."""
        if self.set_name not in (None, name) and (name or not self.fixed):
            section = self.sections[-1]
            raise FileFault(f"{section} holds two vectors, {self.set_name!r} and {name!r}; keep one")
        self.set_name = name or self.set_name or ""

    def _row(self, fields: list[str]) -> None:
        _expect(fields, (2,), "a row type and a name")
        kind, name = fields[0].upper(), fields[1]
        if kind not in ("N", "E", "L", "G"):
            raise FileFault(f"unknown row type {fields[0]!r}; the types are N, E, L and G")
        if name in self.rows:
            raise FileFault(f"row {name!r} is declared twice")
        if kind == "N":
            self.rows[name], self.objective = None, self.objective or name
        else:
            self.rows[name] = len(self.listing.kinds)
            self.listing.kinds.append(kind)

    def _column(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[-2].strip("'\"").upper() == "MARKER" and not is_number(fields[-1]):
            return self._marker(fields[-1].strip("'\"").upper())
        _expect(fields, (3, 5), "a column name and one or two pairs of a row name and a number")
        listing, name = self.listing, fields[0]
        column = listing.column(name)
        if self.integer:
            listing.integers.append(name)
        for row, word in zip(fields[1::2], fields[2::2], strict=True):
            index, value = self.rows[self._known_row(row)], coefficient(word)
            if (index, column) in listing.entries or (row == self.objective and column in listing.costs):
                raise FileFault(f"column {name!r} has two entries in row {row!r}")
            if index is not None:
                listing.entries[index, column] = value
            elif row == self.objective:
                listing.costs[column] = value
        return None

    def _marker(self, kind: str) -> None:
        if kind.startswith("SOS"):
            raise unsupported("SOS constraints")
        if kind not in ("INTORG", "INTEND"):
            raise FileFault(f"unknown marker {kind!r}")
        self.integer = kind == "INTORG"

    def _side(self, fields: list[str]) -> None:
        """A line of RHS or RANGES, whose vector need not be named."""
        _expect(fields, (2, 3, 4, 5), "one or two pairs of a row name and a number")
        named, listing, section = len(fields) % 2, self.listing, self.sections[-1]
        if not named and fields[0] not in self.rows and fields[1] in self.rows:
            raise FileFault(f"a number is missing from {' '.join(fields)!r}")
        for row, word in zip(fields[named::2], fields[named + 1 :: 2], strict=True):
            index, value = self.rows[self._known_row(row)], number(word)
            if self.values.setdefault(row, value) != value:
                raise FileFault(f"row {row!r} has two values in {section}")
            if index is None:
                if section == "RHS" and row == self.objective:
                    listing.offset = -coefficient(word)
            elif section == "RHS":
                listing.sides[index] = limit(value, listing.kinds[index], f"row {row!r}")
            else:
                listing.ranges[index] = value
        self._one_set(fields[0] if named else "")

    def _bound(self, fields: list[str]) -> None:
        _expect(fields, (2, 3, 4), "a bound type, a vector name, a column name and a number")
        kind, *rest = fields
        kind, listing = kind.upper(), self.listing
        if kind not in ("LO", "UP", "FX", "FR", "MI", "PL", "BV", "LI", "UI", "SC", "SI"):
            raise FileFault(f"unknown bound type {fields[0]!r}")
        value = math.nan
        if kind in ("LO", "UP", "FX", "LI", "UI"):
            if len(rest) == 1 or (len(rest) == 2 and not is_number(rest[1]) and self._known(rest[1])):
                raise FileFault(f"a number is missing from {' '.join(fields)!r}")
            value = number(rest.pop())
        elif len(rest) == 3 or (len(rest) == 2 and rest[1] not in listing.columns and is_number(rest[1])):
            number(rest.pop())
        name = self._mention(rest.pop())
        self._one_set(rest[0] if rest else "")
        if kind in ("SC", "SI"):
            raise unsupported(f"semi-continuous variables, such as {name!r},")
        if kind in ("BV", "LI", "UI"):
            listing.integers.append(name)
        if kind in ("LO", "UP", "FX"):
            listing.bound(name, {"LO": "G", "UP": "L", "FX": "E"}[kind], value)
        if kind in ("FR", "MI"):
            listing.bound(name, "G", -math.inf)
        if kind in ("FR", "PL"):
            listing.bound(name, "L", math.inf)

    def _square(self, fields: list[str]) -> None:
        _expect(fields, (3, 5), "two column names and a number")
        first, whole = self._mention(fields[0]), self.sections[-1].endswith("MATRIX")
        for second, word in zip(fields[1::2], fields[2::2], strict=True):
            if (first, second) in self.squares or (not whole and (second, first) in self.squares):
                hint = "" if whole else ", which lists one triangle; QMATRIX lists both"
                raise FileFault(f"{first!r} and {second!r} have two entries in {self.sections[-1]}{hint}")
            self.squares[first, self._mention(second)] = coefficient(word)

    def _finish(self) -> None:
        listing = self.listing
        if "COLUMNS" not in self.sections:
            raise FileFault("the section COLUMNS is missing")
        for name, line in self.undeclared.items():
            if (name, name) not in self.squares:
                raise FileFault(f"column {name!r} is not declared in COLUMNS", line)
        last = next(reversed(listing.columns), "")
        if "RHS" not in self.sections and re.fullmatch(r"RHS\W?\d*", last.upper()):
            raise FileFault(f"the last column is named {last!r}, so the line RHS seems to be missing")
        if "OBJSENSE" in self.sections and not self.sense:
            raise FileFault("OBJSENSE is not followed by MAX or MIN")
        if self.objective is not None and self.rows.get(self.objective, 0) is not None:
            raise FileFault(f"OBJNAME names {self.objective!r}, which is not a row of type N")
        for row, index in self.rows.items():
            if index in listing.ranges and math.isinf(listing.sides.get(index, 0.0)):
                raise FileFault(f"row {row!r} has a range, but its right side is infinite")
        listing.maximise = self.sense == "MAX"
        whole = any(section.endswith("MATRIX") for section in self.sections)
        for (first, second), value in self.squares.items():
            if whole and self.squares.get((second, first), 0.0) != value:
                raise FileFault(f"QMATRIX is not symmetric at {first!r} and {second!r}")
            i, j = listing.columns[first], listing.columns[second]
            listing.hessian[max(i, j), min(i, j)] = value
        # By the format's convention, a negative upper bound lifts the default lower bound of zero.
        for name, column in listing.columns.items():
            if listing.upper.get(column, 0.0) < 0 and column not in listing.lower:
                listing.lower[column] = -math.inf
                listing.freed.append(name)
