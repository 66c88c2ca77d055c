"""Products L Φ R, formed a few columns of Φ at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.halo import Halo
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, sparse
from dphi_mpi.results.verify.view import Axis, distinct, fan_out, position


class Entries(NamedTuple):
    """Entries of a transfer matrix, in the window's indices."""

    row: Ints
    column: Ints
    taps: Floats  # (entries, taps)

    def where(self, keep: np.ndarray) -> Entries:
        """The entries for which `keep` is true."""
        return Entries(self.row[keep], self.column[keep], self.taps[keep])

    def magnitudes(self) -> Floats:
        """Σₚ |tap p| for each entry."""
        return np.einsum("ep->e", abs(self.taps))


class Product:
    """Computes left @ Φ @ right, and passes each complete entry to `sink` once, on one rank.

    Most entries are passed on by `add`. One to which other pieces or ranks also add is kept until
    `finish`. `length` is the number of taps.
    """

    def __init__(
        self,
        left: Sparse,
        right: Sparse,
        axes: tuple[Axis, Axis],  # of the product
        length: int,
        sink: Callable[[Entries], None],
    ) -> None:
        self._left, self._right, self._sink = sparse(left.T), sparse(right), sink
        self._rows, self._columns = axes
        # How many columns of Φ add to each column of the product. It is -1, for unknown, where
        # another rank owns that column, since the window may not hold all of them.
        sources = np.bincount(self._right.indices, minlength=right.shape[1])
        self._sources = np.where(self._columns.mine[: right.shape[1]], sources, -1)
        self._waiting = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros((0, length)))]

    def add(self, phi: Entries) -> None:
        """Take some whole columns of Φ."""
        source, row, gain = fan_out(self._left, phi.row)
        which, column, factor = fan_out(self._right, phi.column[source])
        keys = column * self._rows.size + row[which]
        order = np.argsort(keys, kind="stable")
        starts = np.append(np.flatnonzero(np.diff(keys[order], prepend=-1)), len(keys))
        which, first = which[order], order[starts[:-1]]
        # One sparse operator from entries to entries serves all taps.
        layout = (gain[which] * factor[order], source[which], starts)
        taps = sp.csr_array(layout, (len(first), len(phi.taps))) @ phi.taps
        terms = Entries(row[which[starts[:-1]]], column[first], taps)

        fed, count = np.unique(fan_out(self._right, distinct(phi.column))[1], return_counts=True)
        waits = position(fed[count != self._sources[fed]], terms.column) >= 0
        if waits.any():
            self._waiting.append(terms.where(waits))
            terms = terms.where(~waits)
        self._sink(terms)

    def finish(self, comm: Communicator) -> None:
        """Sum the entries that were kept, over all ranks, and pass them to the sink. Collective."""
        terms = Entries(*map(np.concatenate, zip(*self._waiting, strict=True)))
        self._waiting.clear()
        keys = self._columns.ids[terms.column] * self._rows.whole_size + self._rows.ids[terms.row]
        halo = Halo(comm, keys, self._columns.owner[terms.column])
        layout = (np.ones(len(keys)), (halo.index, np.arange(len(keys))))
        taps = sp.csr_array(layout, (halo.size, len(keys))) @ terms.taps
        halo.spread(halo.collect(taps))
        # The row may lie outside the owner's window, so the lowest rank that added passes it on.
        taker = np.full(halo.size, np.inf)
        taker[halo.index] = comm.rank
        halo.spread(halo.collect(taker, "min"))
        slots, first = np.unique(halo.index, return_index=True)
        whole = Entries(terms.row[first], terms.column[first], taps[slots])
        self._sink(whole.where(taker[slots] == comm.rank))
