"""A design's stored taps, one block of Φ at a time.

Φ maps the disturbance w and the sensor noise v to the state x and the input u. Its blocks are
named by output and then input: "xw", "uw", "xv" and "uv". Tap p is the coefficient of z⁻ᵖ.
The blocks of an observer are "observer_xw" and "observer_xv".
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse, entry_rows, sparse
from dphi_mpi.problem.design import Design, Piece
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import SHAPES
from dphi_mpi.problem.settings import OBSERVER

KIND = {"x": "x", "w": "x", "u": "u", "v": "v"}  # the index set of each signal of Φ


class Entries(NamedTuple):
    """Some entries of a matrix of finite impulse response (FIR) filters, in coordinate form."""

    row: Ints
    column: Ints
    taps: Floats  # (entries, lags)

    @classmethod
    def joined(cls, parts: Iterable[Entries], lags: int) -> Entries:
        """The entries of all `parts` in turn. There may be no parts, so `lags` gives the width."""
        none = cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, lags)))
        return cls(*(np.concatenate(field) for field in zip(none, *parts, strict=True)))

    def where(self, keep: Bools) -> Entries:
        """The entries for which `keep` is true."""
        return Entries(self.row[keep], self.column[keep], self.taps[keep])

    def matrices(self, shape: tuple[int, int]) -> list[Sparse]:
        """One sparse matrix per lag."""
        return [sparse(sp.coo_array((tap, (self.row, self.column)), shape)) for tap in self.taps.T]

    def summed(self) -> Entries:
        """The same matrix with repeated entries added up, sorted by row and then by column."""
        width = self.column.max(initial=0) + 1
        keys, slot = np.unique(self.row * width + self.column, return_inverse=True)
        count = len(slot)
        merge = sp.csr_array((np.ones(count), (slot, np.arange(count))), (len(keys), count))
        return Entries(keys // width, keys % width, merge @ self.taps)


def signal_kinds(block: str) -> tuple[str, str]:
    """The index sets of a block's rows and columns."""
    return KIND[block[-2]], KIND[block[-1]]


def pieces_with(design: Design, block: str) -> Iterable[Piece]:
    """The pieces that hold a block: those of the observer, or else those of Φ."""
    if not block.startswith(OBSERVER):
        return design.pieces()
    assert design.observer is not None
    return design.observer()


def select_block(piece: Piece, block: str, states: int) -> Entries:
    """The entries of a piece that lie in one block, in that block's global indices.

    `states` is the number of states of the whole plant, which is where Φ's blocks meet.
    """
    lower, right = block[-2] == "u", block[-1] == "v"
    inside = ((piece.row >= states) == lower) & ((piece.column >= states) == right)
    row, column, taps = Entries(*piece).where(inside)
    return Entries(row - states * lower, column - states * right, taps)


def block_entries(part: LocalProblem, piece: Piece, block: str) -> Entries:
    """The entries of a piece that lie in one block, in the local indices of `part`."""
    row, column, taps = select_block(piece, block, part.sizes["x"])
    rows, columns = (part.ids[kind] for kind in signal_kinds(block))
    return Entries(np.searchsorted(rows, row), np.searchsorted(columns, column), taps)


def block_taps(part: LocalProblem, design: Design, block: str) -> Entries:
    """All of this rank's entries of one block, in the local indices of `part`."""
    lags = part.problem.settings.horizon + 1
    pieces = pieces_with(design, block)
    return Entries.joined((block_entries(part, piece, block) for piece in pieces), lags)


def matrix_entries(part: LocalProblem, name: str) -> Entries:
    """This rank's rows of one of the problem's matrices, with one lag, in local indices."""
    owned = part.owned(SHAPES[name][0])
    rows = part.problem.matrices[name][owned]
    return Entries(owned[entry_rows(rows)], rows.indices, rows.data[:, None])


def whole_taps(part: LocalProblem, design: Design, comm: Communicator, block: str) -> list[Sparse]:
    """Taps 0 to T of a block, gathered from the ranks of `comm`. Collective."""
    return _gathered(part, comm, signal_kinds(block), block_taps(part, design, block))


def whole_matrix(part: LocalProblem, comm: Communicator, name: str) -> Sparse:
    """One of the problem's matrices, gathered from the ranks of `comm`. Collective."""
    return _gathered(part, comm, SHAPES[name], matrix_entries(part, name))[0]


def _gathered(
    part: LocalProblem, comm: Communicator, kinds: Iterable[str], own: Entries
) -> list[Sparse]:
    """One matrix per lag in global indices, from each rank's entries in its local ones."""
    rows, columns = kinds
    shares = comm.gather(Entries(part.ids[rows][own.row], part.ids[columns][own.column], own.taps))
    whole = Entries.joined(shares, own.taps.shape[1])
    return whole.matrices((part.sizes[rows], part.sizes[columns]))
