"""The part of Erlang's term syntax that an ACL file uses."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from broker.config.errors import quote

MAX_NESTING = 32

_TOKEN = re.compile(
    r"""(?P<blank>(?:\s++|%[^\n]*+)++)
      | (?P<word>[A-Za-z]\w*+)
      | '(?P<atom>[^'\\\n]*+)'
      | "(?P<text>(?:[^"\\\n]++|\\.)*+)"
      | (?P<mark><<|>>|/utf8|[{}\[\],.])""",
    re.VERBOSE,
)
_ESCAPE = re.compile(r"\\(.)")
_CLOSERS = {"{": "}", "[": "]"}


@dataclass(frozen=True, slots=True)
class Atom:
    name: str


Term = Atom | str | tuple["Term", ...] | list["Term"]


class TermError(Exception):
    def __init__(self, line: int, text: str) -> None:
        super().__init__(text)
        self.line = line


def read_terms(source: str) -> Iterator[tuple[int, Term]]:
    """Each term, with the line on which it starts."""
    reader = _Reader(source)
    while reader.kind != "end":
        line, term = reader.line, reader.term(0)
        if not reader.accept("."):
            raise TermError(line, "this rule does not end in a full stop")
        yield line, term


def string(text: str) -> str:
    """`text` as a file must have it."""
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


class _Reader:
    def __init__(self, source: str) -> None:
        self._source = source
        self._at = 0
        self.line, self.kind, self._text = 1, "", ""
        self._advance()

    def term(self, depth: int) -> Term:
        kind, text = self.kind, self._text
        if kind in ("word", "atom", "text"):
            term: Term = self._unescaped(text) if kind == "text" else Atom(text.lower())
            self._advance()
            return term
        if self.accept("<<"):
            if self.kind != "text":
                raise self._expected("a string")
            term = self.term(depth)
            self.accept("/utf8")
            self._require(">>")
            return term
        if kind != "mark" or text not in _CLOSERS:
            raise self._expected("a word, a string, { or [")
        if depth == MAX_NESTING:
            raise TermError(self.line, f"brackets are nested over the limit of {MAX_NESTING} deep")
        self._advance()
        items: list[Term] = []
        while not self.accept(_CLOSERS[text]):
            if items and not self.accept(","):
                raise self._expected(f"a comma or {_CLOSERS[text]}")
            items.append(self.term(depth + 1))
        return tuple(items) if text == "{" else items

    def accept(self, mark: str) -> bool:
        found = self.kind == "mark" and self._text == mark
        if found:
            self._advance()
        return found

    def _require(self, mark: str) -> None:
        if not self.accept(mark):
            raise self._expected(mark)

    def _expected(self, wanted: str) -> TermError:
        found = "the end of the file" if self.kind == "end" else quote(self._text)
        return TermError(self.line, f"expected {wanted}, found {found}")

    def _unescaped(self, text: str) -> str:
        if any(char not in '"\\' for char in _ESCAPE.findall(text)):
            raise TermError(self.line, 'the only escapes in a string are \\" and \\\\')
        return _ESCAPE.sub(r"\1", text)

    def _advance(self) -> None:
        while self._at < len(self._source):
            match = _TOKEN.match(self._source, self._at)
            if match is None:
                raise TermError(self.line, _stray(self._source[self._at]))
            self._at = match.end()
            self.kind = match.lastgroup or ""
            self._text = match[self.kind]
            if self.kind != "blank":
                return
            self.line += self._text.count("\n")
        self.kind = "end"


def _stray(char: str) -> str:
    if char in "\"'":
        return "a quote is not closed on its line"
    if char in "\u2018\u2019\u201c\u201d\u201e":
        return f'{quote(char)} is a curly quote; write "'
    if char == "#":
        return "a comment starts with %, and a topic stands in double quotes"
    return f"{quote(char)} has no meaning outside double quotes"
