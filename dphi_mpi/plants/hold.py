"""The exact zero-order hold of a sparse plant, with a proved bound on what is left out of it.

With a = h A and b = h B for the time step h, the hold is x⁺ = exp(a) x + φ(a) b u, where
φ(a) = Σ aᵏ / (k + 1)!. Both matrices are dense, but their entries fall off quickly with the
distance between nodes. They are found by scaling and squaring: the series of φ gives the hold over
a short step, and that step is then doubled until it is h. Every product drops its tiny entries,
and carries a bound on all that has been dropped.

The code holds exp(a) − I in place of exp(a). Otherwise the slow modes of a stiff plant would be
lost in the rounding of 1 + (a tiny number).

A *norm* here is a pair: the largest column sum and the largest row sum of a matrix's magnitudes.
Each of the two is submultiplicative, so every bound is worked out for both at once.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats, Sparse, entry_rows, identity, sparse, totals
from dphi_mpi.problem.parsing import LARGEST
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError

_TOLERANCE = 1e-12  # on each row sum and column sum of what is left out
_SMALL_PLANT, _SMALL_PLANT_TOLERANCE = 200, 1e-24  # up to so many states, nothing shows as lost
_SERIES_NORM = 2.0  # the largest norm of a in the series; beyond it the terms cancel too much
_BATCH = 4_000_000  # entries of a product that are formed before the tiny ones are dropped
_ATTEMPTS = 4


class Hold(NamedTuple):
    """The sampled A and B, and a bound on each row and column sum of |left out of [A B]|."""

    a: Sparse
    b: Sparse
    truncation: float


class _Cut(NamedTuple):
    """A sparse matrix, and a bound on the norm of its difference from the one it stands for."""

    matrix: Sparse
    error: Floats


def zero_order_hold(a: Sparse, b: Sparse, limits: Limits) -> Hold:
    """The hold of ẋ = a x + b u over one unit of time. Raises InputError if it is too dense."""
    tolerance = _SMALL_PLANT_TOLERANCE if a.shape[0] <= _SMALL_PLANT else _TOLERANCE
    # An input in small units is held as accurately, relative to its size, as any other.
    units = abs(b).sum(axis=0).clip(1 / LARGEST, 1)
    b = sparse(b @ sp.diags_array(1 / units))
    doublings = math.ceil(math.log2(max(_norm(a).max() / _SERIES_NORM, 1)))
    # How much each doubling magnifies an earlier error. The first attempt guesses, and measures.
    growth, allowance = np.full(doublings, 2.0), 1e-3 * tolerance / (1 + doublings)
    for attempt in range(_ATTEMPTS):
        with np.errstate(over="ignore", invalid="ignore"):
            thresholds = allowance / np.append(np.cumprod(growth[::-1])[::-1], 1)
            change, gain, growth = _scale_and_square(a, b, thresholds, limits)
        if (error := (change.error + gain.error).max()) <= tolerance / 2:
            break
        allowance *= 1e-2 * (tolerance / error if attempt else 1)
    else:
        raise InputError(
            "the error of the zero-order hold cannot be bounded, because the plant's transients "
            "are too large; bring the states to similar units, or reduce time_step"
        )
    sampled_a = _trimmed(identity(a.shape[0]) + change.matrix, tolerance / 4)
    sampled_b = _trimmed(gain.matrix, tolerance / 4)
    error_a, error_b = change.error + sampled_a.error, (gain.error + sampled_b.error) * units.max()
    return Hold(
        sampled_a.matrix,
        sparse(sampled_b.matrix @ sp.diags_array(units)),
        float(max(error_a[0], error_b[0], error_a[1] + error_b[1])),
    )


def _scale_and_square(
    a: Sparse, b: Sparse, thresholds: Floats, limits: Limits
) -> tuple[_Cut, _Cut, Floats]:
    """exp(a) − I, φ(a) b, and the factor by which each doubling magnified earlier errors.

    The series drops entries up to thresholds[0], and doubling k those up to thresholds[k].
    """
    short = 0.5 ** (len(thresholds) - 1)
    change, gain = _short_step(short * a, short * b, thresholds[0], limits)
    eye, growth = identity(a.shape[0]), []
    for threshold in thresholds[1:]:
        # Over twice the step, X = exp(a) becomes X X, and G = φ(a) b becomes (I + X) G.
        size = _norm(eye + change.matrix)
        if not size.max() <= math.sqrt(LARGEST):
            raise InputError("the plant grows by more than 1e50 in one step; reduce time_step")
        factor = 2 * eye + change.matrix
        next_gain = _product(factor, gain.matrix, threshold, limits)
        next_change = _product(factor, change.matrix, threshold, limits)
        carried = (1 + size + change.error) * gain.error + change.error * _norm(gain.matrix)
        gain = _Cut(next_gain.matrix, next_gain.error + carried)
        carried = (2 * size + change.error) * change.error
        change = _Cut(next_change.matrix, next_change.error + carried)
        growth.append(2 * max(1, size.max()))
    return change, gain, np.array(growth)


def _short_step(a: Sparse, b: Sparse, threshold: float, limits: Limits) -> tuple[_Cut, _Cut]:
    """exp(a) − I = φ(a) a and φ(a) b from the series of φ, for an `a` of modest norm."""
    rate, input_size = _norm(a), _norm(b)
    in_series = threshold / max(1, rate.max(), input_size.max())
    total = term = identity(a.shape[0])
    total_error = term_error = np.zeros(2)
    for order in itertools.count(2):
        term, dropped = _product(term, a / order, in_series, limits)
        term_error = term_error * rate / order + dropped
        total, total_error = total + term, total_error + term_error
        if term.nnz == 0:  # the norms of the later terms are below a geometric series
            total_error = total_error + term_error * rate / (order + 1 - rate)
            break
    change, gain = (_product(total, right, threshold, limits) for right in (a, b))
    return (
        _Cut(change.matrix, change.error + total_error * rate),
        _Cut(gain.matrix, gain.error + total_error * input_size),
    )


def _product(left: Sparse, right: Sparse, threshold: float, limits: Limits) -> _Cut:
    """left · right without its entries up to `threshold`. Refused as soon as it is past a limit."""
    most = totals(entry_rows(left), np.diff(right.indptr)[left.indices], left.shape[0])
    batch = np.cumsum(np.minimum(most, right.shape[1])) // _BATCH
    edges = [*np.flatnonzero(np.diff(batch, prepend=-1)), left.shape[0]]
    pieces, by_column, by_row, entries = [], np.zeros(right.shape[1]), 0.0, 0
    for start, stop in itertools.pairwise(edges):
        piece = left[start:stop] @ right
        row, size = entry_rows(piece), abs(piece.data)
        tiny = size <= threshold
        by_column += totals(piece.indices[tiny], size[tiny], len(by_column))
        by_row = max(by_row, totals(row[tiny], size[tiny], 1).max())
        piece.data[tiny] = 0
        piece.eliminate_zeros()
        pieces.append(piece.copy())  # frees the room of the dropped entries
        entries += piece.nnz
        _require_sparse(np.bincount(row[size > _TOLERANCE], minlength=1).max(), entries, limits)
    return _Cut(sp.vstack(pieces, format="csr"), np.array([by_column.max(), by_row]))


def _require_sparse(widest_row: int, entries: int, limits: Limits) -> None:
    if widest_row > limits.coupled:
        key, finding = "coupled", f"ties one state to more than {limits.coupled:,} signals"
    elif 12 * entries > limits.array_gb * 1e9:
        key, finding = "array_gb", f"takes more than {limits.array_gb:g} GB"
    else:
        return
    raise InputError(
        f"over this time_step the zero-order hold fills in: it {finding}, past limits.{key}; "
        f"reduce time_step, or raise limits.{key}"
    )


def _trimmed(matrix: Sparse, allowance: float) -> _Cut:
    """The matrix without its smallest entries, whose norm together is at most `allowance`."""
    threshold, dropped = allowance, matrix.copy()
    while True:
        dropped.data[abs(dropped.data) > threshold] = 0
        dropped.eliminate_zeros()
        if (error := _norm(dropped)).max() <= allowance:
            return _Cut(sparse(matrix - dropped), error)
        threshold /= 2


def _norm(matrix: Sparse) -> Floats:
    """The largest column sum and the largest row sum of the magnitudes."""
    size = sp.csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    return np.array([size.sum(axis=0).max(), size.sum(axis=1).max()])
