"""MATLAB text as statements, nested in their blocks (`if`, `for`, `function`, ...)."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from dphi_mpi.problem.status import InputError

CONTINUED = "\v"  # stands for a line end after `...`, so that lines can still be counted
ASSIGNS = re.compile(r"(?<![=<>~!])=(?!=)")

_STRING, _HIDDEN = "$", "·"  # stand for a string, and for a character between brackets
_TYPOGRAPHY = str.maketrans({"−": "-", "\xa0": " ", CONTINUED: " "})
_BLOCK_MARK = re.compile(r"\s*[%#]([{}])\s*")
_NOT_CODE = re.compile(
    r"""(?P<string>(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*")|[%#].*|(?P<continued>\.\.\..*\n?)"""
)
# A bracket, or the start of a line that assigns. That line shows that a bracket was never closed.
_BRACKET = re.compile(rf"[\[\](){{}}]|\n(?=[ \t]*[A-Za-z][^\n=\]]*{ASSIGNS.pattern})")
# Two statements with only a blank between them, as in `if x > 0 y = 1 end`.
_JUXTAPOSED = re.compile(r"(?<=[\w'$])\s+(?=[A-Za-z\[])|(?<=[)\]}])\s*(?=[A-Za-z\[])")
_WORD = re.compile(r"[A-Za-z]\w*")

_OPENERS = {"if", "for", "parfor", "while", "switch", "try", "do", "unwind_protect", "function"}
_ARMS = {"elseif", "else", "case", "otherwise", "catch", "unwind_protect_cleanup"}
_CLOSERS = {"end", "until", "end_try_catch", "end_unwind_protect"} | {f"end{k}" for k in _OPENERS}
_WITH_EXPRESSION = {"if", "elseif", "for", "parfor", "while", "switch", "case", "until", "function"}
_DEEPEST = 100  # blocks within blocks


class Statement(NamedTuple):
    """One statement: its first word if that is a keyword, the rest of its text, and its line."""

    keyword: str
    text: str
    line: int


@dataclass
class Block:
    """The code from a keyword to its `end`. An *arm* is a part of it, such as that after `else`.

    Attributes:
        arms: each arm's opening statement, and its code.
        closed: whether the block has an `end`, which a function need not have.
    """

    arms: list[tuple[Statement, list[Statement | Block]]] = field(default_factory=list)
    closed: bool = False

    @property
    def head(self) -> Statement:
        """The statement that opens the block."""
        return self.arms[0][0]


def parse_script(text: str) -> list[Statement | Block]:
    """The statements and blocks of a file, without its comments and strings."""
    script: list[Statement | Block] = []
    inside: list[Block] = []
    for statement in _statements(_code(text)):
        body = inside[-1].arms[-1][1] if inside else script
        if statement.keyword in _OPENERS:
            body.append(block := Block([(statement, [])]))
            inside.append(block)
            if len(inside) > _DEEPEST:
                raise InputError(f"line {statement.line}: blocks are nested too deeply")
        elif inside and statement.keyword in _ARMS:
            inside[-1].arms.append((statement, []))
        elif inside and statement.keyword in _CLOSERS:
            inside.pop().closed = True
        else:
            body.append(statement)
    return script


def outline(code: str) -> str:
    """The code with each character between brackets hidden, so that its top level can be searched.

    >>> outline("a(k == 1, [2 3]) = 0")
    'a(·············) = 0'
    """
    pieces, depth, start = [], 0, 0
    for mark in _BRACKET.finditer(code):
        before = depth
        depth = 0 if mark[0] == "\n" else depth + 1 if mark[0] in "[({" else max(0, depth - 1)
        if depth and not before:
            pieces.append(code[start : mark.end()])
            start = mark.end()
        elif before and not depth:
            pieces.append(_HIDDEN * (mark.start() - start))
            start = mark.start()
    pieces.append(_HIDDEN * (len(code) - start) if depth else code[start:])
    return "".join(pieces)


def _code(text: str) -> str:
    """The text without comments and strings. Every statement keeps its line number."""
    lines, depth = text.translate(_TYPOGRAPHY).split("\n"), 0
    for number, line in enumerate(lines):
        if mark := _BLOCK_MARK.fullmatch(line):
            depth = depth + 1 if mark.group(1) == "{" else max(0, depth - 1)
        if depth:
            lines[number] = ""
    stand_ins = {"string": _STRING, "continued": CONTINUED}
    return _NOT_CODE.sub(lambda found: stand_ins.get(found.lastgroup or "", ""), "\n".join(lines))


def _statements(code: str) -> Iterator[Statement]:
    top, line, counted = outline(code), 1, 0
    pattern = re.compile(r"[^;,\s][^;,\n]*")
    found = pattern.search(top)
    while found:
        start, stop = found.span()
        line += code.count("\n", counted, start) + code.count(CONTINUED, counted, start)
        counted = start
        word = first[0] if (first := _WORD.match(top, start)) else ""
        keyword = word if word in _OPENERS | _ARMS | _CLOSERS else ""
        after_word = start + len(word)
        if keyword == "catch" and _WORD.fullmatch(top[after_word:stop].strip()):
            pass  # the word names the error
        elif keyword and keyword not in _WITH_EXPRESSION:
            stop = after_word
        elif keyword or ASSIGNS.search(top, start, stop):  # not a command such as `format long`
            rest = stop - len(top[after_word:stop].lstrip())
            if (gap := _JUXTAPOSED.search(top, rest + 1, stop)) and "@" not in top[start:stop]:
                stop = gap.start()
        yield Statement(keyword, code[start + len(keyword) : stop].strip(), line)
        found = pattern.search(top, stop)
