"""Entries of left · Φ · right, gathered by the owners of their rows or of their columns."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.splitting import Copies
from dphi_mpi.network.halo import Halo
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout
from dphi_mpi.phi_step.stacked import Space
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, offsets, ranges


class Product:
    """The entries of left · Φ · right, each held by the rank that owns its row or its column.

    As in a compressed sparse matrix, the *major* index is the one by which entries are owned and
    sorted: the row if `by_row`, and otherwise the column. The *minor* index is the other. `major`
    and `minor` give both for each owned entry, as local indices; `major_space` holds the major
    signals.

    An entry is a sum over columns of Φ, which may lie on several ranks. `copies` lists this rank's
    summands, and `halo` carries them to the entry's owner. `remote` lists the slots that have none
    of their summands on this rank.
    """

    def __init__(
        self,
        columns: LocalColumns,
        outputs: Outputs,
        rows: Space,
        right: Sparse,
        right_space: Space,
        by_row: bool,
        first_row: int = 0,
    ) -> None:
        """`outputs` holds left · Φ, from its row `first_row` on. Collective.

        `rows` are the signals of left's rows, and `right_space` those of right's columns.
        """
        self.columns, self.outputs, self.by_row = columns, outputs, by_row
        mine = np.flatnonzero(
            (outputs.row >= first_row) & (outputs.row < first_row + len(rows.ids))
        )
        source = columns.index[outputs.column[mine]]
        low, high = right.indptr[source], right.indptr[source + 1]
        terms, output = ranges(low, high), np.repeat(mine, high - low)
        sides = [(rows, outputs.row[output] - first_row), (right_space, right.indices[terms])]
        (self.major_space, major), (minor_space, minor) = sides if by_row else sides[::-1]
        keys = self.major_space.ids[major] * minor_space.size + minor_space.ids[minor]
        self.halo = halo = Halo(columns.comm, keys, self.major_space.owner[major])
        first_copy = np.full(halo.size, len(output))
        np.minimum.at(first_copy, halo.index, every := np.arange(len(output)))
        self.copies = Copies(output, halo.index, right.data[terms], first_copy[halo.index] == every)
        self.remote: Ints = np.flatnonzero(first_copy == len(output))
        self._minor_size = max(minor_space.size, 1)
        major_id, minor_id = np.divmod(halo.keys[: halo.owned], self._minor_size)
        self.major: Ints = np.searchsorted(self.major_space.ids, major_id)
        self.minor: Ints = np.searchsorted(minor_space.ids, minor_id)
        self._sum = sp.csr_array(
            (self.copies.value, (halo.index, output)), (halo.size, len(outputs.row))
        )

    @classmethod
    def of_g(cls, columns: LocalColumns, outputs: Outputs, criterion: str) -> Product:
        """G = H Φ E, from outputs that begin with the rows of H Φ."""
        stacked = columns.stacked
        channels = stacked.channels
        return cls(columns, outputs, channels, stacked.enters, channels, criterion == "l1")

    def layout(self, criterion: str) -> MagnitudeLayout:
        """The layout of M, if this product is G."""
        columns = self.columns
        return MagnitudeLayout(columns.stacked, columns.comm, criterion, self.major, self.minor)

    def groups(self, by_major: bool) -> Ints:
        """Where each group of owned entries starts: one per major index, or one per entry."""
        if not by_major:
            return np.arange(self.halo.owned + 1)
        return offsets(np.unique(self.major, return_counts=True)[1])

    def group_halo(self, by_major: bool) -> Halo:
        """A halo with a slot for each of the `groups`; its `index` is each copy's. Collective."""
        keys, space = self.halo.keys[self.copies.slot], self.major_space
        major_id = keys // self._minor_size
        owners = space.owner[np.searchsorted(space.ids, major_id)]
        return Halo(self.columns.comm, major_id if by_major else keys, owners)

    def entries(self, y: Floats) -> Floats:
        """The owned entries, (entries, T + 1), from the columns' outputs y. Collective."""
        return self.halo.collect(self._sum @ y)[: self.halo.owned]

    def magnitude(self, y: Floats) -> Floats:
        """Σ over taps of |entry|, for each owned entry. Collective."""
        entries = self.entries(y)
        return np.abs(entries, out=entries) @ np.ones(entries.shape[1])
