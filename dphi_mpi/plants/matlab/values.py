"""A MATLAB matrix of which some columns, or everything, may be unknown."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.problem.arrays import Ints

MOST_ENTRIES = 20_000_000  # in a matrix that an expression makes


class NotFollowedError(Exception):
    """Code that is not understood, would fail in MATLAB, or depends on something unknown."""


@dataclass(frozen=True)
class Unknown:
    """Stands for a variable, or a column of one, whose value could not be worked out.

    Attributes:
        line: the line of the statement that made it unknown.
        fault: what is wrong with the text, if it is not valid MATLAB.
        rescaled: the column is known but for one factor that all its entries share.
    """

    line: int
    fault: str | None = None
    rescaled: bool = False


@dataclass(frozen=True, eq=False)
class Matrix:
    """Real or logical entries on two axes.

    Attributes:
        unknown: the columns, from 0, whose entries cannot be trusted.
        lines: each row's line in the file, for a table that is written out there.
    """

    entries: NDArray[Any]
    unknown: Mapping[int, Unknown] = field(default_factory=dict)
    lines: list[int] | None = None

    @classmethod
    def of(cls, entries: Any) -> Matrix:
        """A known matrix. A number becomes 1×1, and a list one row."""
        return cls(np.atleast_2d(entries))

    @property
    def known(self) -> NDArray[Any]:
        """The entries, which must all be known."""
        if self.unknown:
            raise NotFollowedError
        return self.entries

    def part(self, rows: Ints, columns: Ints) -> Matrix:
        """The matrix of these rows and columns."""
        require_room(len(rows), len(columns))
        unknown = {new: self.unknown[old] for new, old in enumerate(columns) if old in self.unknown}
        return Matrix(self.entries[np.ix_(rows, columns)], unknown)

    def with_part(self, rows: Ints, columns: Ints, new: NDArray[Any], line: int) -> Matrix:
        """The matrix after `matrix(rows, columns) = new`. It grows with zeros, as in MATLAB."""
        if new.size != 1:
            if new.squeeze().shape != tuple(n for n in (len(rows), len(columns)) if n != 1):
                raise NotFollowedError
            new = new.reshape(len(rows), len(columns))
        if len(rows) == 0 or len(columns) == 0:
            return self
        height, width = self.entries.shape
        shape = max(height, rows.max() + 1), max(width, columns.max() + 1)
        require_room(*shape)
        entries = np.zeros(shape, np.result_type(self.entries, new))
        entries[:height, :width], entries[np.ix_(rows, columns)] = self.entries, new
        unknown = dict(self.unknown)
        for column in unknown.keys() & set(columns):
            if len(set(rows)) == shape[0]:
                del unknown[column]
            elif unknown[column].rescaled:  # the new entries do not share the factor
                unknown[column] = Unknown(line)
        return Matrix(entries, unknown, self.lines if shape[0] == height else None)

    def with_unknown(self, columns: Ints, why: Unknown) -> Matrix:
        """The matrix with these columns unknown. One that is so already keeps its first cause."""
        lost = {column: cause for column, cause in self.unknown.items() if not cause.rescaled}
        require_room(len(self.entries), width := columns.max(initial=-1) + 1)
        entries = np.pad(self.entries, ((0, 0), (0, max(0, width - self.entries.shape[1]))))
        return Matrix(entries, {**self.unknown, **dict.fromkeys(columns, why), **lost}, self.lines)


Value: TypeAlias = Matrix | Unknown
Variables: TypeAlias = Mapping[str, Value]  # a field of a struct is named `struct.field`


def require_room(*lengths: float) -> None:
    """Give up on a matrix with these lengths if it is too large to form."""
    if not np.prod(np.maximum(lengths, 1), dtype=float) <= MOST_ENTRIES:
        raise NotFollowedError


def stacked(matrices: list[Matrix]) -> Matrix:
    """One matrix below another. A column is unknown if it is so in any of them."""
    matrices = [each for each in matrices if each.entries.size] or [Matrix(np.zeros((0, 0)))]
    require_room(sum(each.entries.size for each in matrices))
    unknown = {
        column: replace(why, rescaled=False)
        for each in matrices
        for column, why in each.unknown.items()
    }
    return Matrix(np.vstack([each.entries for each in matrices]), unknown)


def either(first: Value, second: Value, line: int) -> Value:
    """What is known of a variable that has one of two values. It is `first` if that says it all."""
    if first is second or isinstance(first, Unknown):
        return first
    if isinstance(second, Unknown):
        return second
    if first.entries.shape != second.entries.shape or first.entries.dtype != second.entries.dtype:
        return Unknown(line)
    unknown = dict(first.unknown)
    for column, (one, other) in enumerate(zip(first.entries.T, second.entries.T, strict=True)):
        causes = [each.unknown[column] for each in (first, second) if column in each.unknown]
        causes.sort(key=lambda cause: cause.rescaled)
        if causes and not causes[0].rescaled:
            unknown[column] = causes[0]
        elif causes or not np.array_equal(one, other, equal_nan=True):
            alike = _proportional(one.astype(float), other.astype(float))
            unknown[column] = causes[0] if causes and alike else Unknown(line, rescaled=alike)
    return first if unknown == first.unknown else replace(first, unknown=unknown)


def _proportional(one: NDArray[Any], other: NDArray[Any]) -> bool:
    """Whether one column is a positive multiple of the other, but for rounding."""
    sizes = abs(one).max(initial=0), abs(other).max(initial=0)
    return min(sizes) > 0 and np.allclose(one / sizes[0], other / sizes[1], rtol=1e-14, atol=0)
