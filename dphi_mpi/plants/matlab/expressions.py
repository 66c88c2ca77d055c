"""The value of a MATLAB expression: arithmetic, comparisons, ranges, indexing, some functions."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.plants.matlab.values import (
    Matrix,
    NotFollowedError,
    Variables,
    require_room,
    stacked,
)
from dphi_mpi.problem.arrays import Ints

NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"

_LONGEST = 100_000  # characters; anything longer is a table that no case computes with
_NUMBER = r"(?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_TOKEN = re.compile(rf"([^\S\n]*)({_NUMBER}|{NAME}|\.[*/^']|[=~!<>]=|&&|\|\||\+\+|--|\S|\n)")
# The binary operators, from the loosest to the tightest. A range a:b has a level of its own.
_LEVELS: list[dict[str, Callable[..., Any]]] = [
    {"||": np.logical_or},
    {"&&": np.logical_and},
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "!=": np.not_equal}
    | {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    {},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
]
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "true": True, "false": False}


class _Token(NamedTuple):
    text: str
    after_blank: bool


def evaluate(text: str, variables: Variables) -> Matrix:
    """The value of an expression. Raises NotFollowedError if it cannot be worked out.

    >>> evaluate("[1 -2; 3 - 4, 2^-1] * 2", {}).entries.tolist()
    [[2.0, -4.0], [-2.0, 1.0]]
    """
    if (table := _plain_table(text)) is not None:
        return table
    with _reader(text, variables) as reader:
        return reader.expression()


def _plain_table(text: str) -> Matrix | None:
    """A matrix that is written out as plain numbers, read many times faster; or else None."""
    if not re.fullmatch(r"\[[0-9.eE+\- \t;\n]*\]", text):
        return None
    rows = [cells for row in re.split("[;\n]", text[1:-1]) if (cells := row.split())]
    try:
        entries = np.array(rows, np.float64)
    except ValueError:  # an operator between two numbers, or rows of unequal length
        return None
    require_room(entries.size)
    return Matrix(entries) if entries.size else None


def positions(text: str, length: int, variables: Variables) -> Ints:
    """The positions, from 0, that one subscript picks along an axis of this length."""
    with _reader(text, variables) as reader:
        return _picked(reader.subscript(length))


@contextmanager
def _reader(text: str, variables: Variables) -> Iterator[_Reader]:
    """A reader that must use up the text. What would be an error in MATLAB is not followed."""
    if len(text) > _LONGEST:
        raise NotFollowedError
    reader = _Reader(text, variables)
    try:
        with np.errstate(all="ignore"):
            yield reader
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError):
        raise NotFollowedError from None
    reader.expect("")


class _Reader:
    """Reads an expression by recursive descent, and computes its value on the way."""

    def __init__(self, text: str, variables: Variables) -> None:
        self._tokens = [_Token(word, bool(blank)) for blank, word in _TOKEN.findall(text)]
        self._tokens += [_Token("", False)] * 2
        self._at, self._variables = 0, variables
        self._in_row = False  # directly between [ and ], where a blank may separate entries
        self._end: int | None = None  # the value of `end` in the current subscript

    def expect(self, text: str) -> None:
        """Pass over the next token, which must be this one."""
        if self._take(text) is None:
            raise NotFollowedError

    def expression(self, level: int = 0) -> Matrix:
        """An expression whose operators are those of `_LEVELS[level]`, or tighter ones."""
        if level == len(_LEVELS):
            return self._signed(self._power)
        value = self.expression(level + 1)
        if not _LEVELS[level] and self._take(":"):
            bounds = [value, self.expression(level + 1)]
            bounds += [self.expression(level + 1)] if self._take(":") else []
            return _range(*(bound.known.item() for bound in bounds))
        while not self._starts_entry() and (sign := self._take(*_LEVELS[level])):
            value = _combined(sign, _LEVELS[level][sign], value, self.expression(level + 1))
        return value

    def subscript(self, length: int) -> NDArray[Any]:
        """The numbers or the mask in one subscript, for an axis of this length."""
        if self._take(":"):
            return np.arange(1.0, length + 1)[:, None]
        with self._within(in_row=False, end=length):
            return self.expression().known

    def _take(self, *texts: str) -> str | None:
        """Pass over the next token and return it, if it is one of these."""
        if (text := self._tokens[self._at].text) not in texts:
            return None
        self._at += 1
        return text

    def _starts_entry(self) -> bool:
        """Whether the next token starts an entry of a row, as in [1 -2] and [a (2)]."""
        this, following = self._tokens[self._at : self._at + 2]
        sign = this.text in ("+", "-") and not following.after_blank
        return self._in_row and this.after_blank and (sign or this.text == "(")

    @contextmanager
    def _within(self, in_row: bool, end: int | None) -> Iterator[None]:
        outside, (self._in_row, self._end) = (self._in_row, self._end), (in_row, end)
        yield
        self._in_row, self._end = outside

    def _signed(self, operand: Callable[[], Matrix]) -> Matrix:
        if not (sign := self._take("+", "-", "~", "!")):
            return operand()
        value = self._signed(operand).known
        return Matrix(value == 0 if sign in "~!" else float(f"{sign}1") * value)

    def _power(self) -> Matrix:
        value = self._operand()
        while sign := self._take("^", ".^", "'", ".'"):
            if sign.endswith("'"):
                value = Matrix(value.known.T)
            else:
                value = _combined(sign, np.power, value, self._signed(self._operand))
        return value

    def _operand(self) -> Matrix:
        text = self._tokens[self._at].text
        self._at += 1
        if text == "(":
            with self._within(in_row=False, end=self._end):
                value = self.expression()
            self.expect(")")
            return value
        if text == "[":
            with self._within(in_row=True, end=self._end):
                return self._rows()
        if text == "end" and self._end is not None:
            return Matrix.of(float(self._end))
        if re.fullmatch(NAME, text):
            return self._named(text)
        return Matrix.of(float(text.lower().replace("d", "e")))

    def _rows(self) -> Matrix:
        """The matrix that is written out from here to the closing bracket."""
        rows: list[list[Matrix]] = [[]]
        while not self._take("]"):
            if self._take(";", "\n"):
                rows.append([])
            elif not self._take(",") and (entry := self.expression()).entries.size:
                rows[-1].append(entry)
        require_room(sum(entry.entries.size for row in rows for entry in row))
        return stacked(
            [
                Matrix(np.hstack([entry.known for entry in row])) if row[1:] else row[0]
                for row in rows
                if row
            ]
        )

    def _named(self, name: str) -> Matrix:
        """A variable, a part of one, or the result of a function."""
        value = self._variables.get(name)
        bracket = not self._starts_entry() and self._take("(")
        if isinstance(value, Matrix):
            return self._indexed(value) if bracket else value
        if value is None and not bracket and name in _CONSTANTS:
            return Matrix.of(_CONSTANTS[name])
        if value is not None or not bracket or name not in _FUNCTIONS:
            raise NotFollowedError
        with self._within(in_row=False, end=self._end):
            arguments = [self.expression()]
            while self._take(","):
                arguments.append(self.expression())
        self.expect(")")
        return Matrix.of(_FUNCTIONS[name](*arguments))

    def _indexed(self, matrix: Matrix) -> Matrix:
        height, width = matrix.entries.shape
        if self._has_second_subscript():
            rows = _picked(self.subscript(height))
            self.expect(",")
            value = matrix.part(rows, _picked(self.subscript(width)))
        elif self._take(":"):
            value = Matrix(matrix.known.reshape(-1, 1, order="F"))
        else:
            index = self.subscript(height * width)
            if 1 not in index.shape or (height == 1) == (width == 1):
                raise NotFollowedError  # a single subscript is followed only along a vector
            picked = matrix.known.ravel()[_picked(index)]
            value = Matrix(picked[None] if height == 1 else picked[:, None])
        self.expect(")")
        return value

    def _has_second_subscript(self) -> bool:
        depth = 0
        for text, _ in self._tokens[self._at :]:
            depth += (text in ("(", "[")) - (text in (")", "]"))
            if depth < 0 or (depth == 0 and text == ","):
                break
        return depth == 0


def _picked(index: NDArray[Any]) -> Ints:
    """The positions, from 0, in a subscript: a mask, or whole numbers from 1."""
    flat = index.ravel(order="F")
    if flat.dtype == bool:
        return np.flatnonzero(flat)
    if not ((flat >= 1) & (flat < 2**31) & (flat == flat.round())).all():
        raise NotFollowedError
    return flat.astype(np.int64) - 1


def _combined(sign: str, operation: Callable[..., Any], left: Matrix, right: Matrix) -> Matrix:
    """An operation entry by entry. Products, quotients and powers of matrices are not followed."""
    one, other = left.known.astype(float), right.known.astype(float)
    most = {"*": min(one.size, other.size), "/": other.size, "^": max(one.size, other.size)}
    if most.get(sign, 1) > 1 or (sign in ("&&", "||") and not one.size == other.size == 1):
        raise NotFollowedError
    require_room(*np.broadcast_shapes(one.shape, other.shape))
    return Matrix(operation(one, other))


def _range(first: float, *rest: float) -> Matrix:
    """first:last, or first:step:last, in whole numbers."""
    step, last = (1, *rest)[-2:]
    if step == 0 or first % 1 or step % 1:
        raise NotFollowedError
    require_room(count := max(0, math.floor((last - first) / step) + 1))
    return Matrix.of(first + step * np.arange(float(count)))


def _find(mask: Matrix) -> NDArray[Any]:
    found = np.flatnonzero(mask.known.ravel(order="F")) + 1.0
    return found[None] if len(mask.known) == 1 else found[:, None]


def _filled(value: float | bool) -> Callable[..., Any]:
    def fill(rows: Matrix, columns: Matrix) -> NDArray[Any]:
        require_room(*(shape := [int(length.known.item()) for length in (rows, columns)]))
        return np.full(shape, value)

    return fill


def _entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda matrix: function(matrix.known.astype(float))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": _entrywise(np.abs),
    "sqrt": _entrywise(np.sqrt),
    "isinf": _entrywise(np.isinf),
    "isnan": _entrywise(np.isnan),
    "find": _find,
    "ismember": lambda matrix, members: np.isin(matrix.known, members.known),
    "isempty": lambda matrix: matrix.entries.size == 0,
    "numel": lambda matrix: float(matrix.entries.size),
    "size": lambda matrix, axis: float(matrix.entries.shape[_picked(axis.known).item()]),
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "true": _filled(True),
    "false": _filled(False),
}
