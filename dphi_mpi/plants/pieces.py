"""A stored sparse matrix, read a piece at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dphi_mpi.problem.arrays import Floats, Ints

PIECE = 2**17  # entries


class Piece(NamedTuple):
    """Some entries of a matrix. A place may occur more than once, and its values then add up."""

    row: Ints
    column: Ints
    value: Floats


class InPieces(NamedTuple):
    """A matrix whose entries `read` yields, as often as it is called.

    Reading raises ValueError on anything but a plain, real matrix of this shape.
    """

    shape: tuple[int, int]
    read: Callable[[], Iterator[Piece]]


Slices = Callable[[], Iterator[Any]]  # yields a stored vector in slices of length PIECE


def from_coordinates(shape: tuple[int, int], row: Slices, column: Slices, data: Slices) -> InPieces:
    """The matrix with these three vectors."""

    def read() -> Iterator[Piece]:
        for parts in zip(row(), column(), data(), strict=True):
            yield _checked(shape, *parts)

    return InPieces(shape, read)


def from_compressed(
    shape: tuple[int, int], by_rows: bool, starts: Callable[[], Any], index: Slices, data: Slices
) -> InPieces:
    """The matrix with compressed rows or columns. `starts` gives where each of those begins."""

    def read() -> Iterator[Piece]:
        ends, done = _whole_numbers(starts()), 0
        if len(ends) != shape[not by_rows] + 1 or ends[0] != 0 or (np.diff(ends) < 0).any():
            raise ValueError("the starts are not those of a compressed matrix")
        for minor, values in zip(index(), data(), strict=True):
            major = np.searchsorted(ends, np.arange(done, done := done + len(minor)), "right") - 1
            row, column = (major, minor) if by_rows else (minor, major)
            yield _checked(shape, row, column, values)
        if done != ends[-1]:
            raise ValueError("some entries are missing")

    return InPieces(shape, read)


def _whole_numbers(stored: Any) -> Ints:
    if stored.dtype.kind not in "iu" or stored.ndim != 1:
        raise ValueError("an index is not a vector of integers")
    return np.asarray(stored, np.int64)


def _checked(shape: tuple[int, int], row: Any, column: Any, value: Any) -> Piece:
    row, column = _whole_numbers(row), _whole_numbers(column)
    if value.dtype.kind not in "biuf" or not row.shape == column.shape == value.shape:
        raise ValueError("the values are not one real number for each entry")
    if ((row < 0) | (row >= shape[0]) | (column < 0) | (column >= shape[1])).any():
        raise ValueError("an entry lies outside the matrix")
    return Piece(row, column, np.asarray(value, np.float64))
