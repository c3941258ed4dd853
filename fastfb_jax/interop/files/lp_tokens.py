"""The tokens of an LP file, scanned as they are needed."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from fastfb_jax.interop.files.listing import FileFault

_NUMBER = r"(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?)"
_TOKEN = re.compile(
    rf"""(?:\s+|\\[^\n]*|/\*.*?\*/)*+
    (?:(?P<number>{_NUMBER})
    |(?P<name>(?:subject\s+to|such\s+that|semi-continuous)\b
        |[\w!"\#$%&?@'{{}}|~()`](?:[\w!"\#$%&?@'{{}}|~().,;`]+|/(?!\*)|\[[^][\s^*]*+\])*+)
    |(?P<sign>[+-](?!>))
    |(?P<relation><=|=<|>=|=>|==|[<>=])
    |(?P<comment>/\*)
    |(?P<mark>->|.)
    |(?P<nothing>))""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
# A term that can mean only one thing: its name is simple and is no keyword, and the sum or the row goes on.
_PLAIN_TERM = re.compile(
    rf"""\s*+([+-]?+)\s*+({_NUMBER}?+)\s*+
    (?!(?:st|s\.t|bounds?|inf|infinity|nan|semi)\b)
    ([a-z_][\w.\#]*+(?:\([\w,.]*+\)|\[[\w,.]*+\])?+)(?=\s*+(?:[+-](?!>)|[<>=]))""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)


class Token(NamedTuple):
    kind: str
    text: str
    word: str  # The text in lower case.
    line: int
    start: int  # Where in its block it stands.


class Tokens:
    """`next` is the token to take and `last` the one before. After the end, the kind is "nothing"."""

    def __init__(self, blocks: Iterator[tuple[int, str]]) -> None:
        self._blocks, self._block, self._place, self._line = blocks, "", 0, 1
        self._ahead: list[Token] = []
        self._first = 1  # The line on which the block starts.
        self.last = self.next = Token("nothing", "", "", 1, 0)
        self.next = self._scan()

    def peek(self, ahead: int = 1) -> Token:
        """A token after `next`."""
        while len(self._ahead) < ahead:
            self._ahead.append(self._scan())
        return self._ahead[ahead - 1]

    def take(self) -> Token:
        self.last, self.next = self.next, self._ahead.pop(0) if self._ahead else self._scan()
        return self.last

    def accept(self, word: str) -> bool:
        return self.next.word == word and bool(self.take())

    def plain_terms(self) -> Iterator[tuple[str, str, str]]:
        """Take a run of terms as (sign, number, name), many times quicker than token by token."""
        start, block = self.next.start, self._block
        match = _PLAIN_TERM.match(block, start) if self.next.line >= self._first else None
        if not match or self.next.kind == "nothing":
            return
        while match:
            yield match.groups()  # type: ignore[misc]
            final, match = match, _PLAIN_TERM.match(block, match.end())
        self._place, self._line = final.end(), self.next.line + block.count("\n", start, final.end())
        self.last = Token("name", final[3], final[3].lower(), self._line, final.start(3))
        self._ahead.clear()
        self.next = self._scan()

    def _scan(self) -> Token:
        while True:
            match = _TOKEN.match(self._block, self._place)
            assert match and match.lastgroup
            kind = match.lastgroup
            start, end = match.span(kind)
            line = self._line + self._block.count("\n", self._place, start)
            if kind == "comment":
                self._close_comment(line)
            elif kind != "nothing":
                break
            elif not self._advance():
                return Token(kind, "", "", (self._ahead or [self.next])[-1].line, 0)
        text = match[kind]
        self._place, self._line, word = end, line, text.lower()
        if kind == "name" and word.startswith("su"):
            self._line += text.count("\n")
            word = " ".join(word.split())
        return Token(kind, text, word, line, start)

    def _advance(self) -> bool:
        if (following := next(self._blocks, None)) is None:
            self._place = len(self._block)
            return False
        (self._first, self._block), self._place = following, 0
        # "Subject To" may be broken over two lines, and so over two blocks.
        if self._block.rstrip()[-7:].lower().endswith(("subject", "such")):
            self._block += "\n" + next(self._blocks, (0, ""))[1]
        self._line = self._first
        return True

    def _close_comment(self, line: int) -> None:
        """Skip a comment that does not end in its own block."""
        while self._advance():
            if (end := self._block.find("*/")) >= 0:
                self._place, self._line = end + 2, self._line + self._block.count("\n", 0, end)
                return
        raise FileFault("the comment that opens with /* is never closed", line)
