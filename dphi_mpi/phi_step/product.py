"""Entries of left · Φ · right, gathered by the owners of their rows or of their columns."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.splitting import Copies
from dphi_mpi.network.halo import Halo
from dphi_mpi.phi_step.columns import LocalColumns, Outputs
from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout
from dphi_mpi.phi_step.stacked import Space
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, offsets, ranges


class Product:
    """A *line* is a row if `by_row`, else a column. Owned entries are in their lines' order."""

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
        """The rows of `left` are `first_row` onwards of the matrix behind `outputs`."""
        self.columns, self.outputs = columns, outputs
        mine = np.flatnonzero(
            (outputs.row >= first_row) & (outputs.row < first_row + len(rows.ids))
        )
        source = columns.index[outputs.column[mine]]
        low, high = right.indptr[source], right.indptr[source + 1]
        terms, output = ranges(low, high), np.repeat(mine, high - low)
        sides = [(rows, outputs.row[output] - first_row), (right_space, right.indices[terms])]
        (self.lines, line), (others, other) = sides if by_row else sides[::-1]
        keys = self.lines.ids[line] * others.size + others.ids[other]
        self.halo = halo = Halo(columns.comm, keys, self.lines.owner[line])
        self.copies = Copies(output, halo.index, right.data[terms])
        line_id, other_id = np.divmod(halo.keys[: halo.owned], max(others.size, 1))
        self.line: Ints = np.searchsorted(self.lines.ids, line_id)  # local, per owned entry
        self.across: Ints = np.searchsorted(others.ids, other_id)
        self._sum = sp.csr_array(
            (self.copies.value, (halo.index, output)), (halo.size, len(outputs.row))
        )

    @classmethod
    def of_g(cls, columns: LocalColumns, outputs: Outputs, criterion: str) -> Product:
        """G, from outputs that begin with the rows of H Φ."""
        stacked = columns.stacked
        channels = stacked.channels
        return cls(columns, outputs, channels, stacked.enters, channels, criterion == "l1")

    def layout(self, criterion: str) -> MagnitudeLayout:
        columns = self.columns
        return MagnitudeLayout(columns.stacked, columns.comm, criterion, self.line, self.across)

    def groups(self, by_line: bool) -> Ints:
        """Where each group of owned entries starts: whole lines, or single entries."""
        if not by_line:
            return np.arange(self.halo.owned + 1)
        return offsets(np.unique(self.line, return_counts=True)[1])

    def entries(self, y: Floats) -> Floats:
        """The owned entries, from the columns' outputs."""
        return self.halo.collect(self._sum @ y)[: self.halo.owned]

    def magnitude(self, y: Floats) -> Floats:
        return abs(self.entries(y)).sum(axis=1)
