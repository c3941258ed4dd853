"""A strict pass over a file in the LP format of CPLEX."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

from fastfb_jax.interop.files.listing import FileFault, Listing, coefficient, limit, number, unsupported

_TOKEN = re.compile(
    r"""(?P<skip>\s+|\\[^\n]*|/\*.*?\*/)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?)
    |(?P<name>(?:subject\s+to|such\s+that|semi-continuous)\b
        |[\w!"\#$%&?@'{}|~](?:[\w!"\#$%&?@'{}|~().,`]|/(?![0-9])|\[[^][\s^*]*\])*)
    |(?P<sign>[+-](?!>))
    |(?P<relation><=|=<|>=|=>|==|[<>=])
    |(?P<mark>->|.)""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_KEYWORDS = {
    word: section
    for section, words in {
        "constraints": "subject to|such that|st|s.t.|st.",
        "bounds": "bounds|bound",
        "integers": "general|generals|gen|integer|integers|binary|binaries|bin",
        "semi": "semi-continuous|semis|semi",
        "sos": "sos",
        "end": "end",
    }.items()
    for word in words.split("|")
}
_INFINITY = ("inf", "infinity")
_MIRRORED = {"L": "G", "G": "L", "E": "E"}


class _Token(NamedTuple):
    kind: str
    text: str
    line: int

    @property
    def word(self) -> str:
        return " ".join(self.text.lower().split())


def list_lp(text: str) -> Listing:
    tokens, line = [], 1
    for match in _TOKEN.finditer(text):
        if match.lastgroup != "skip":
            tokens.append(_Token(str(match.lastgroup), match.group(), line))
        line += match.group().count("\n")
    if not any(token.word == "end" for token in tokens):
        raise FileFault("End is missing, so the file is cut off or is not in the LP format of CPLEX")
    reader = _Pass(tokens)
    try:
        return reader.run()
    except FileFault as fault:
        raise FileFault(str(fault), fault.line or reader.peek(-1).line) from None


class _Pass:
    """A recursive descent over the tokens."""

    def __init__(self, tokens: list[_Token]) -> None:
        self.tokens, self.place, self.listing = tokens, 0, Listing()

    def peek(self, ahead: int = 0) -> _Token:
        if self.place + ahead < len(self.tokens):
            return self.tokens[self.place + ahead]
        return _Token("nothing", "", self.tokens[-1].line)

    def _take(self) -> _Token:
        self.place += 1
        return self.peek(-1)

    def _accept(self, word: str) -> bool:
        found = self.peek().word == word
        self.place += found
        return found

    def _unexpected(self, expected: str) -> FileFault:
        token = self.peek()
        found = repr(token.text) if token.text else "the end of the file, which may be cut off"
        after = f" after {self.peek(-1).text!r}" if self.place else ""
        return FileFault(f"expected {expected}, but found {found}{after}", token.line)

    def _section(self) -> str | None:
        """The section that the next word opens. What follows tells a keyword from a name spelt like it."""
        section, after = _KEYWORDS.get(self.peek().word), self.peek(1)
        operator = after.kind == "relation" or after.word in (":", "free")
        signed = after.kind == "sign" and section not in ("constraints", "bounds")
        return None if operator or signed else section

    def run(self) -> Listing:
        if not re.fullmatch("(max|min)(imi[sz]e|imum)?", self.peek().word):
            raise self._unexpected("Minimize or Maximize")
        self.listing.maximise = self._take().word.startswith("max")
        self._label()
        costs, self.listing.offset = self._expression(objective=True)
        self.listing.costs.update(costs)
        start = self.place
        while (section := self._section()) != "end":
            if section == "constraints" and self.place > start:
                raise FileFault("Subject To must come once, right after the objective", self.peek().line)
            if section is None:
                raise self._unexpected("+, - or a section such as Subject To")
            self._take()
            while not self._section():
                self._statement(section)
        self._take()
        if self.peek().text:
            raise self._unexpected("nothing after End")
        return self.listing

    def _statement(self, section: str) -> None:
        if section == "integers":
            return self.listing.integers.append(self._variable())
        if section == "semi":
            raise unsupported(f"semi-continuous variables, such as {self._variable()!r},")
        if section == "sos":
            raise unsupported("SOS constraints")
        if section == "bounds":
            self._bound()
        else:
            self._constraint()
        if self.peek().text == "->":
            raise unsupported("indicator constraints")
        # Otherwise the y of "x >= 2 y" would join the next line.
        if self.peek().line == self.peek(-1).line and not self._section() and self.peek(1).text != ":":
            raise self._unexpected("the end of the line")
        return None

    def _label(self) -> None:
        if self.peek().kind in ("name", "number") and self.peek(1).text == ":":
            self.place += 2

    def _sign(self) -> float:
        sign = 1.0
        while self.peek().kind == "sign":
            sign *= -1 if self._take().text == "-" else 1
        return sign

    def _variable(self) -> str:
        token = self.peek()
        balanced = token.text.count("(") == token.text.count(")")
        if token.kind != "name" or token.word in (*_INFINITY, "nan") or token.text[-1] == "," or not balanced:
            raise self._unexpected("a variable")
        return self._take().text

    def _value(self) -> float:
        sign = self._sign()
        if self.peek().kind != "number" and self.peek().word not in _INFINITY:
            raise self._unexpected("a number")
        return sign * number(self._take().text)

    def _relation(self) -> str:
        if self.peek().kind != "relation":
            raise self._unexpected("+, -, <=, >= or =")
        text = self._take().text
        return "L" if "<" in text else "G" if ">" in text else "E"

    def _leading_limit(self) -> list[tuple[str, float]]:
        """The "2 <=" of "2 <= x", as a limit on x."""
        ahead = int(self.peek().kind == "sign")
        token = self.peek(ahead)
        if (token.kind != "number" and token.word not in _INFINITY) or self.peek(
            ahead + 1
        ).kind != "relation":
            return []
        value = self._value()
        return [(_MIRRORED[self._relation()], value)]

    def _expression(self, objective: bool = False) -> tuple[dict[int, float], float]:
        """The coefficients and the constant of a sum."""
        terms: dict[int, float] = defaultdict(float)
        constant = 0.0
        more = self.peek().kind != "relation" and not self._section()
        while more:
            factor = self._sign()
            if self._accept("["):
                if not objective:
                    raise unsupported("quadratic constraints")
                self._squares(factor)
            elif self.peek().kind == "number":
                factor *= coefficient(self._take().text)
                # A word that could be a variable opens a section only on a new line.
                word, line = self.peek().word, self.peek().line
                opens = self._section() and (line > self.peek(-1).line or not word.isalpha())
                if self.peek().kind == "name" and not opens:
                    terms[self.listing.column(self._variable())] += factor
                else:
                    constant += factor
            else:
                terms[self.listing.column(self._variable())] += factor
            more = self.peek().kind == "sign"
        return terms, constant

    def _squares(self, sign: float) -> None:
        """The rest of "[ a x^2 + b x * y ] / 2"."""
        hessian, more = self.listing.hessian, self.peek().text != "]"
        while more:
            factor = sign * self._sign()
            if self.peek().kind == "number":
                factor *= coefficient(self._take().text)
            i = j = self.listing.column(self._variable())
            if self._accept("*"):
                j = self.listing.column(self._variable())
            elif not (self._accept("^") and self._two()):
                raise self._unexpected("a square, x^2, or a product, x * y")
            place = max(i, j), min(i, j)
            hessian[place] = hessian.get(place, 0.0) + (factor if i == j else factor / 2)
            more = self.peek().kind == "sign"
        if not (self._accept("]") and self._accept("/") and self._two()):
            raise self._unexpected("'] / 2' after the quadratic terms")

    def _two(self) -> bool:
        return self._accept("2") or self._accept("2.0")

    def _constraint(self) -> None:
        listing, row = self.listing, len(self.listing.kinds)
        self._label()
        start, limits = self.place, self._leading_limit()
        terms, constant = self._expression()
        if limits and not terms:
            # This is "0 >= 1", as writers state an empty row, and not the start of a range.
            self.place, limits = start, []
            terms, constant = self._expression()
        limits.append((self._relation(), self._value()))
        sides = {side: limit(value, side, "this constraint") - constant for side, value in limits}
        if len(limits) == 2 and not (set(sides) == {"G", "L"} and sides["G"] <= sides["L"]):
            raise FileFault("a range must have the form lower <= terms <= upper, with lower <= upper")
        kind = min(sides, key=lambda side: abs(sides[side]))
        listing.kinds.append(kind)
        listing.sides[row] = sides[kind]
        if len(limits) == 2 and math.isfinite(sides["L"] - sides["G"]):
            listing.ranges[row] = sides["L"] - sides["G"]
        listing.entries.update({(row, column): value for column, value in terms.items()})

    def _bound(self) -> None:
        limits = self._leading_limit()
        name = self._variable()
        if not limits and self._accept("free"):
            limits = [("G", -math.inf), ("L", math.inf)]
        elif not limits or self.peek().kind == "relation":
            limits.append((self._relation(), self._value()))
        for side, value in limits:
            self.listing.bound(name, side, value)
