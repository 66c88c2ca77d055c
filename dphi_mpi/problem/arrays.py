"""The array types that every package shares, and the index arithmetic on them."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = sp.csr_array


def sparse(matrix: Any) -> Sparse:
    """A float CSR copy with sorted indices, no duplicates and no stored zeros."""
    result = sp.csr_array(matrix, dtype=np.float64, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def identity(size: int) -> Sparse:
    """The identity matrix, in CSR form."""
    return sp.eye_array(size, format="csr")


def entry_rows(matrix: Sparse) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def is_diagonal(matrix: Sparse) -> bool:
    """Whether a matrix is square, with stored entries on its diagonal only."""
    return matrix.shape[0] == matrix.shape[1] and bool((entry_rows(matrix) == matrix.indices).all())


def largest_column(matrix: Sparse) -> Ints:
    """Each row's first column of largest magnitude; 0 for an empty row."""
    row, size = entry_rows(matrix), abs(matrix.data)
    peak = np.zeros(matrix.shape[0])
    np.maximum.at(peak, row, size)
    column = np.full(matrix.shape[0], matrix.shape[1], np.int64)
    at_peak = size == peak[row]
    np.minimum.at(column, row[at_peak], matrix.indices[at_peak].astype(np.int64))
    return np.where(peak > 0, column, 0)


def totals(index: NDArray[np.integer], values: NDArray[Any], size: int = 0) -> Floats:
    """The sum of the values at each index, for at least `size` indices; real even if empty."""
    return np.asarray(np.bincount(index, values, size), np.float64)


def offsets(counts: NDArray[np.integer]) -> Ints:
    """Where each of consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(starts: NDArray[np.integer], stops: NDArray[np.integer]) -> Ints:
    """The concatenation of range(start, stop) over all pairs."""
    counts = stops - starts
    ends = offsets(counts)
    return np.arange(ends[-1]) + np.repeat(starts - ends[:-1], counts)
