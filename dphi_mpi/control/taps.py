"""A design's taps by block, and the taps of G, the loop that Δ sees."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats, Ints, Sparse, ranges, sparse
from dphi_mpi.problem.design import Design, Piece
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import FACTORS

KIND = {"x": "x", "w": "x", "u": "u", "v": "v"}  # the index set of each signal of Φ


class Entries(NamedTuple):
    """Some entries of a matrix of FIR filters."""

    row: Ints
    column: Ints
    taps: Floats  # (entries, lags)

    @classmethod
    def joined(cls, parts: Iterable[Entries], lags: int) -> Entries:
        none = cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, lags)))
        return cls(*(np.concatenate(field) for field in zip(none, *parts, strict=True)))

    def matrices(self, shape: tuple[int, int]) -> list[Sparse]:
        """One sparse matrix per lag."""
        return [sparse(sp.coo_array((tap, (self.row, self.column)), shape)) for tap in self.taps.T]

    def summed(self) -> Entries:
        """The same matrix with each entry once, in the order of rows and then columns."""
        width = self.column.max(initial=0) + 1
        keys, slot = np.unique(self.row * width + self.column, return_inverse=True)
        count = len(slot)
        merge = sp.csr_array((np.ones(count), (slot, np.arange(count))), (len(keys), count))
        return Entries(keys // width, keys % width, merge @ self.taps)


def block_entries(part: LocalProblem, piece: Piece, block: str) -> Entries:
    """The entries of a piece that lie in one block, in the part's local indices."""
    states = part.sizes["x"]
    lower, right = block[0] == "u", block[1] == "v"
    inside = ((piece.row >= states) == lower) & ((piece.column >= states) == right)
    return Entries(
        np.searchsorted(part.ids[KIND[block[0]]], piece.row[inside] - states * lower),
        np.searchsorted(part.ids[KIND[block[1]]], piece.column[inside] - states * right),
        piece.taps[inside],
    )


def block_taps(part: LocalProblem, design: Design, block: str) -> Entries:
    """This rank's entries of one block, in the part's local indices."""
    lags = part.problem.settings.horizon + 1
    return Entries.joined((block_entries(part, piece, block) for piece in design.pieces()), lags)


def loop_terms(part: LocalProblem, design: Design) -> Iterator[Entries]:
    """What each piece adds to G = Σ H Φ E, in local channels.

    Where H or E couples nodes, several pieces, of several ranks, may add to one entry.
    """
    problem = part.problem
    factor = {signal: problem.matrices[name] for signal, name in FACTORS.items()}
    factor |= {signal: sparse(factor[signal].T) for signal in "xu"}
    for piece in design.pieces():
        terms = []
        for block in problem.settings.blocks:
            row, column, taps = block_entries(part, piece, block)
            source, row, left = _fan_out(factor[block[0]], row)
            kept, column, right = _fan_out(factor[block[1]], column[source])
            gain = left[kept] * right
            terms.append(Entries(row[kept], column, taps[source[kept]] * gain[:, None]))
        yield Entries.joined(terms, piece.taps.shape[1]).summed()


def _fan_out(matrix: Sparse, rows: Ints) -> tuple[Ints, Ints, Floats]:
    """For each stored entry of the listed rows: its place in the list, its column, its value."""
    starts, stops = matrix.indptr[rows], matrix.indptr[rows + 1]
    stored = ranges(starts, stops)
    source = np.repeat(np.arange(len(rows)), stops - starts)
    return source, matrix.indices[stored].astype(np.int64), matrix.data[stored]
