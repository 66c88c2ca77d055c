"""The magnitudes that the windows gave, as matrices that are spread over the ranks."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.approximate.follower import Follower
from dphi_mpi.containment.approximate.recursion import Kind
from dphi_mpi.kernels.layout import Csr
from dphi_mpi.kernels.scaling import channel_norms
from dphi_mpi.problem.arrays import Floats, Sparse, offsets


class Magnitudes:
    """The matrix from all impulses to the items of one kind. Every method is collective.

    A rank holds the columns of its own impulses, stored as the rows of `matrix`. Vectors are given
    and returned on the rank's own impulses, or on its own `size` items of this kind.
    """

    def __init__(self, follower: Follower, every_kind: Sparse, kind: Kind) -> None:
        self._halo = follower.halo
        self._owned = slice(*np.searchsorted(follower.kind[follower.owned_items], [kind, kind + 1]))
        self.size = self._owned.stop - self._owned.start
        kept = (follower.kind == kind)[every_kind.indices]
        starts = offsets(kept)[every_kind.indptr]
        arrays = every_kind.data[kept], every_kind.indices[kept], starts
        self.matrix = sp.csr_array(arrays, (every_kind.shape[0], len(follower.ids)))
        self._transposed = self.matrix.T
        self._wide: Csr | None = None

    def known(self, owned: Floats) -> Floats:
        """Values on all items that this rank knows, from each rank's on its own of this kind."""
        values = np.zeros(self._halo.owned)
        values[self._owned] = owned
        return self._halo.fetched(values)

    def totals(self, known: Floats) -> Floats:
        """On the owned items of this kind, the sum of each rank's values on those that it knows."""
        return self._halo.summed(known)[self._owned]

    def column_sums(self, weights: Floats) -> Floats:
        """For each impulse, the weighted sum of its magnitudes."""
        return self.matrix @ self.known(weights)

    def column_peaks(self, weights: Floats) -> Floats:
        """For each impulse, the largest of its weighted magnitudes."""
        self._wide = self._wide or Csr.of(self.matrix)
        peaks = np.empty(self.matrix.shape[0])
        channel_norms(*self._wide, self.known(weights), True, peaks)
        return peaks

    def row_sums(self, weights: Floats) -> Floats:
        """For each item, the sum of its magnitudes over the weighted impulses."""
        return self.totals(self._transposed @ weights)
