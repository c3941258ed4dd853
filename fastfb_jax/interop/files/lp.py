"""A strict pass over a file in the LP format of CPLEX."""

import math
import re
from collections import defaultdict

from fastfb_jax.interop.files.listing import (
    OBJECTIVE,
    FileFault,
    Listing,
    coefficient,
    first_names,
    is_number,
    limit,
    number,
    unsupported,
)
from fastfb_jax.interop.files.lp_tokens import Tokens
from fastfb_jax.interop.files.text import Text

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
_END = re.compile(r"\bend\b", re.IGNORECASE)
_DIVISION = re.compile(r"/(?=[0-9])")


def list_lp(text: Text) -> Listing:
    try:
        return _Pass(Tokens(text.blocks())).run()
    except FileFault:
        if any(_END.search(block) for _, block in text.blocks() if "d" in block or "D" in block):
            raise
    raise FileFault("End is missing, so the file is cut off or is not in the LP format of CPLEX")


def _require_finite(*values: float) -> None:
    if not all(map(math.isfinite, values)):
        raise FileFault("a coefficient or constant is not finite")


class _Pass:
    """A recursive descent over the tokens."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens, self.listing = tokens, Listing()
        self.slashed: dict[str, int] = {}  # Names that hold a slash, and the line of each.
        self.enclosed: dict[str, None] = {}  # Names within brackets.
        self.unclosed = ""  # The statement's last name that leaves a bracket open.
        self.rebounded: list[str] = []  # Names with a bound that was replaced.

    def run(self) -> Listing:
        try:
            self._sections()
        except FileFault as fault:
            raise FileFault(str(fault), fault.line or self.tokens.last.line) from None
        self._judge_slashes()
        self._note_doubts()
        return self.listing

    def _unexpected(self, expected: str) -> FileFault:
        token, last = self.tokens.next, self.tokens.last
        found = repr(token.text) if token.text else "the end of the file, which may be cut off"
        after = f" after {last.text!r}" if last.text else ""
        return FileFault(f"expected {expected}, but found {found}{after}", token.line)

    def _section(self) -> str | None:
        """The section that the next word opens. What follows tells a keyword from a name spelt like it."""
        section = _KEYWORDS.get(self.tokens.next.word)
        if section is None:
            return None
        after = self.tokens.peek()
        operator = after.kind == "relation" or after.word in (":", "free")
        signed = after.kind == "sign" and section not in ("constraints", "bounds")
        return None if operator or signed else section

    def _sections(self) -> None:
        tokens = self.tokens
        if not re.fullmatch("(max|min)(imi[sz]e|imum)?", tokens.next.word):
            raise self._unexpected("Minimize or Maximize")
        self.listing.maximise = tokens.take().word.startswith("max")
        self._label()
        if not self._objective_is_empty():
            costs, self.listing.offset = self._expression(objective=True)
            self._enter(OBJECTIVE, costs)
        first = True
        while (section := self._section()) != "end":
            if section == "constraints" and not first:
                raise FileFault("Subject To must come once, right after the objective", tokens.next.line)
            if section is None:
                raise self._unexpected("+, - or a section such as Subject To")
            tokens.take()
            first = False
            while not self._section():
                self._statement(section)
        tokens.take()
        if tokens.next.text:
            raise self._unexpected("nothing after End")

    def _objective_is_empty(self) -> bool:
        """A keyword is a variable on the line of the objective's label, and right before Subject To."""
        tokens, section = self.tokens, self._section()
        if section is None:
            return False
        if section == "constraints":
            return not (tokens.next.word.isalpha() and tokens.peek().word in ("subject to", "such that"))
        labelled = tokens.last.text == ":" and tokens.last.line == tokens.next.line
        return not labelled and tokens.peek().word not in ("subject to", "such that", "s.t.")

    def _statement(self, section: str) -> None:
        self.unclosed = ""
        if section == "integers":
            return self.listing.integers.setdefault(self._variable())
        if section == "semi":
            raise unsupported(f"semi-continuous variables, such as {self._variable()!r},")
        if section == "sos":
            raise unsupported("SOS constraints")
        if section == "bounds":
            self._bound()
        else:
            self._constraint()
        if self.tokens.next.text == "->":
            raise unsupported("indicator constraints")
        # Otherwise the y of "x >= 2 y" would join the next line.
        if (
            self.tokens.next.line == self.tokens.last.line
            and not self._section()
            and self.tokens.peek().text != ":"
        ):
            raise self._unexpected("the end of the line")
        return None

    def _label(self) -> None:
        if self.tokens.next.kind in ("name", "number") and self.tokens.peek().text == ":":
            self.tokens.take()
            self.tokens.take()

    def _sign(self) -> float:
        sign = 1.0
        while self.tokens.next.kind == "sign":
            sign *= -1 if self.tokens.take().text == "-" else 1
        return sign

    def _variable(self) -> str:
        kind, name, word, line, _ = self.tokens.next
        whole = name.strip("()") and not name.endswith((",", ";"))
        if kind != "name" or word in (*_INFINITY, "nan", "subject to", "such that") or not whole:
            raise self._unexpected("a variable")
        if "/" in name:
            self.slashed.setdefault(name, line)
        if "(" in name or ")" in name:
            self._judge_brackets(name, line)
        return self.tokens.take().text

    def _judge_brackets(self, name: str, line: int) -> None:
        """A bracket is a letter like any other. But a person who writes "2 (x + y)" means to multiply."""
        depth = name.count("(") - name.count(")")
        if depth < 0 and self.unclosed:
            cause = f"found '(' in {self.unclosed!r} and ')' in {name!r}, but files cannot group terms"
            raise FileFault(f"{cause}; multiply out, or change the names", line)
        if depth > 0:
            self.unclosed = name
        if name[0] + name[-1] == "()":
            self.enclosed[name] = None

    def _judge_slashes(self) -> None:
        """The format has no division, and "z/2" is a name. But a person may have meant half of z."""
        doubtful = []
        for name, line in self.slashed.items():
            stem, *divisor = _DIVISION.split(name, maxsplit=1)
            if divisor and stem in self.listing.columns:
                cause = f"found '/' in {name!r}, though {stem!r} is a variable too and files cannot divide"
                raise FileFault(f"{cause}; write a coefficient, or change the name", line)
            # Dividing by 1 would state the same problem.
            if divisor and is_number(divisor[0]) and number(divisor[0]) != 1:
                doubtful.append(name)
        if doubtful:
            self.listing.doubts.append(
                f"has variables named {first_names(doubtful)}. The slash is taken as part of the name, "
                "because the LP format has no division."
            )

    def _note_doubts(self) -> None:
        listing = self.listing
        if names := [n for n in self.enclosed if n[1:-1] in listing.columns or is_number(n[1:-1])]:
            listing.doubts.append(
                f"has variables named {first_names(names)}. The brackets are taken as part of the name."
            )
        if self.rebounded:
            listing.doubts.append(f"gives a bound of {first_names(self.rebounded)} twice. The last counts.")

    def _value(self) -> float:
        sign = self._sign()
        if self.tokens.next.kind != "number" and self.tokens.next.word not in _INFINITY:
            raise self._unexpected("a number")
        return sign * number(self.tokens.take().text)

    def _relation(self) -> str:
        if self.tokens.next.kind != "relation":
            raise self._unexpected("+, -, <=, >= or =")
        text = self.tokens.take().text
        return "L" if "<" in text else "G" if ">" in text else "E"

    def _leading_limit(self) -> list[tuple[str, float]]:
        """The "2 <=" of "2 <= x", as a limit on x."""
        tokens = self.tokens
        ahead = int(tokens.next.kind == "sign")
        token = tokens.peek() if ahead else tokens.next
        numeric = token.kind == "number" or token.word in _INFINITY
        if not numeric or tokens.peek(ahead + 1).kind != "relation":
            return []
        value = self._value()
        return [(_MIRRORED[self._relation()], value)]

    def _expression(self, objective: bool = False) -> tuple[dict[int, float], float]:
        """The coefficients and the constant of a sum."""
        tokens, columns = self.tokens, self.listing.columns
        terms: dict[int, float] = defaultdict(float)
        constant = 0.0
        more = tokens.next.kind != "relation"
        while more:
            for sign, digits, name in tokens.plain_terms():
                terms[columns.setdefault(name, len(columns))] += float(sign + (digits or "1"))
            if tokens.next.kind == "relation":
                break
            factor = self._sign()
            if self.tokens.accept("["):
                if not objective:
                    raise unsupported("quadratic constraints")
                self._squares(factor)
            elif self.tokens.next.kind == "number":
                factor *= coefficient(self.tokens.take().text)
                # A word that could be a variable opens a section only on a new line.
                word, line = self.tokens.next.word, self.tokens.next.line
                opens = self._section() and (line > self.tokens.last.line or not word.isalpha())
                if self.tokens.next.kind == "name" and not opens:
                    terms[self.listing.column(self._variable())] += factor
                else:
                    constant += factor
            else:
                terms[self.listing.column(self._variable())] += factor
            more = self.tokens.next.kind == "sign"
        _require_finite(constant, *terms.values())
        return terms, constant

    def _enter(self, row: int, terms: dict[int, float]) -> None:
        entries = self.listing.entries
        entries.rows.fromlist([row] * len(terms))
        entries.columns.fromlist(list(terms))
        entries.values.fromlist(list(terms.values()))

    def _squares(self, sign: float) -> None:
        """The rest of "[ a x^2 + b x * y ] / 2"."""
        hessian, more = self.listing.hessian, self.tokens.next.text != "]"
        while more:
            factor = sign * self._sign()
            if self.tokens.next.kind == "number":
                factor *= coefficient(self.tokens.take().text)
            i = j = self.listing.column(self._variable())
            if self.tokens.accept("*"):
                j = self.listing.column(self._variable())
            elif not (self.tokens.accept("^") and self._two()):
                raise self._unexpected("a square, x^2, or a product, x * y")
            place = max(i, j), min(i, j)
            hessian[place] = hessian.get(place, 0.0) + (factor if i == j else factor / 2)
            _require_finite(hessian[place])
            more = self.tokens.next.kind == "sign"
        if not (self.tokens.accept("]") and self.tokens.accept("/") and self._two()):
            raise self._unexpected("'] / 2' after the quadratic terms")

    def _two(self) -> bool:
        return self.tokens.accept("2") or self.tokens.accept("2.0")

    def _constraint(self) -> None:
        listing = self.listing
        self._label()
        limits = self._leading_limit()
        if limits and self.tokens.next.kind == "relation":
            raise self._unexpected("a number")
        terms, constant = self._expression()
        if limits and not terms:
            # This is "0 >= 1", as writers state an empty row, and not the start of a range.
            ((side, value),) = limits
            limits, constant = [(_MIRRORED[side], constant)], value
            _require_finite(constant)
        else:
            limits.append((self._relation(), self._value()))
        owner = "this constraint"
        sides = {side: limit(limit(value, side, owner) - constant, side, owner) for side, value in limits}
        if len(limits) == 2 and not (set(sides) == {"G", "L"} and sides["G"] <= sides["L"]):
            raise FileFault("a range must have the form lower <= terms <= upper, with lower <= upper")
        self._enter(len(listing.row_lower), terms)
        listing.row_lower.append(sides.get("G", sides.get("E", -math.inf)))
        listing.row_upper.append(sides.get("L", sides.get("E", math.inf)))

    def _bound(self) -> None:
        limits = self._leading_limit()
        name = self._variable()
        if not limits and self.tokens.accept("free"):
            limits = [("G", -math.inf), ("L", math.inf)]
        elif not limits or self.tokens.next.kind == "relation":
            limits.append((self._relation(), self._value()))
        for side, value in limits:
            self.listing.bound(name, side, value, self.rebounded)
