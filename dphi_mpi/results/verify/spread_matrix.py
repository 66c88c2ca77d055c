"""A non-negative sparse matrix whose rows and columns each belong to some rank."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.relay import RelayHalo
from dphi_mpi.problem.arrays import Floats, Ints, Sparse


class SpreadMatrix:
    """This rank's rows of a matrix. A vector holds the values of the rank's own rows or columns.

    Column k of `rows` is the global column `ids[k]`, which belongs to rank `owners[k]`. `owned`
    lists this rank's own columns, ascending. The constructor and every method are collective.
    """

    def __init__(
        self, rows: Sparse, ids: Ints, owners: Ints, owned: Ints, comm: Communicator
    ) -> None:
        used = np.zeros(len(ids), bool)
        used[rows.indices] = True
        self._halo = halo = RelayHalo(comm, ids[used], owners[used])
        slot = np.zeros(len(ids), rows.indices.dtype)
        slot[used] = halo.index
        layout = rows.data, slot[rows.indices], rows.indptr
        self._rows = sp.csr_array(layout, (rows.shape[0], halo.size))
        self._transposed = self._rows.T
        self._place, self.columns = np.searchsorted(owned, halo.keys[: halo.owned]), len(owned)

    def _shared(self, values: Floats) -> Floats:
        slots = np.empty(self._halo.size)
        slots[: self._halo.owned] = values[self._place]
        return self._halo.spread(slots)

    def times(self, values: Floats) -> Floats:
        """Σⱼ matrix[i, j] values[j] for each row i."""
        return self._rows @ self._shared(values)

    def largest_times(self, values: Floats) -> Floats:
        """maxⱼ matrix[i, j] values[j] for each row i."""
        rows, peaks = self._rows, np.zeros(self._rows.shape[0])
        terms, filled = self._shared(values)[rows.indices], np.diff(rows.indptr) > 0
        terms *= rows.data
        peaks[filled] = np.maximum.reduceat(terms, rows.indptr[:-1][filled])
        return peaks

    def transposed_times(self, values: Floats) -> Floats:
        """Σᵢ matrix[i, j] values[i] for each column j."""
        sums = np.zeros(self.columns)
        sums[self._place] = self._halo.collect(self._transposed @ values)[: self._halo.owned]
        return sums
