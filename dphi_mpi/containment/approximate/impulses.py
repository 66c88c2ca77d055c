"""The impulses that a rank follows through the loop, numbered as in docs/approximate.md."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dphi_mpi.containment.approximate.recursion import LoopRecursion
from dphi_mpi.kernels.layout import Csr
from dphi_mpi.kernels.windows import depth_first_places
from dphi_mpi.network.relay import RelayHalo
from dphi_mpi.phi_step.pool import in_batches
from dphi_mpi.phi_step.stacked import Space
from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse, identity, sparse, totals


class Inputs(NamedTuple):
    """A rank's own channels of Δ, or its own weighted disturbances, as multiples of impulses."""

    impulse: Ints
    scale: Floats  # ≥ 0
    impulses: int  # how many the rank has

    def on_impulses(self, weights: Floats) -> Floats:
        """From a weight on each input, the weight that this puts on each impulse."""
        return totals(self.impulse, self.scale * weights, self.impulses)

    def of_impulses(self, figures: Floats) -> Floats:
        """From a figure of each impulse, such as a column sum, that figure of each input."""
        return self.scale * figures[self.impulse]


class OwnImpulses:
    """One impulse on each owned internal signal, and one for each input that spans several.

    vectors       impulses × items
    units         how many of the first are on a single internal signal, in the order of those
    disturbed     which of those are on a disturbance w
    number, node  each one's global number, and its local node. The number is -1 for a copy of
                  another rank's impulse, which an owned input is a multiple of
    """

    def __init__(self, recursion: LoopRecursion) -> None:
        stacked, items, rank = recursion.stacked, recursion.items, recursion.comm.rank
        own = np.flatnonzero(items.owner[: recursion.internal] == rank)
        first = recursion.first_disturbance
        self.units, self.disturbed = len(own), (own >= first) & (own < first + stacked.states)
        self.count = len(own)
        vectors, numbers, nodes = (
            [identity(len(items.ids))[own]],
            [items.ids[own]],
            [items.node[own]],
        )

        copies = [own[:0]]

        def add(matrix: Sparse, space: Space, first_number: int) -> tuple[Ints, Floats]:
            """The impulse and the scale of each owned column of E, or of the variance's root."""
            mine = np.flatnonzero(space.owner == rank)
            columns = sparse(matrix.T)[mine]
            sizes, starts = np.diff(columns.indptr), columns.indptr[:-1]
            single = np.flatnonzero(sizes == 1)
            impulse, scale = np.zeros(len(mine), np.int64), (sizes > 0).astype(float)
            signal = first + columns.indices[starts[single]]
            scale[single], columns.data[starts[single]] = abs(columns.data[starts[single]]), 1.0
            impulse[single] = np.searchsorted(own, signal)
            away = items.owner[signal] != rank
            followed = np.union1d(np.flatnonzero(sizes > 1), single[away])
            impulse[followed] = self.count + np.arange(len(followed))
            self.count += len(followed)
            arrays = columns.data, first + columns.indices, columns.indptr
            vectors.append(sp.csr_array(arrays, (len(mine), len(items.ids)))[followed])
            number = first_number + space.ids[mine[followed]]
            numbers.append(np.where(sizes[followed] > 1, number, -1))
            nodes.append(space.node[mine[followed]])
            copies.append(signal[away])
            return impulse, scale

        internal = int(recursion.ends[0])
        channels = add(stacked.enters, stacked.channels, internal)
        disturbances = add(stacked.variance_root, stacked.columns, internal + stacked.channels.size)
        self.channels = Inputs(*channels, self.count)
        self.disturbances = Inputs(*disturbances, self.count)
        self.vectors = sparse(sp.vstack(vectors))
        self.number, self.node = np.concatenate(numbers), np.concatenate(nodes)
        named = np.concatenate([own, *copies])
        self._originals = RelayHalo(recursion.comm, items.ids[named], items.owner[named])
        places = depth_first_places(Csr.of(stacked.part.problem.graph.astype(float)))
        # The observer's signals reach all the others, but not the other way round.
        feeds_observer = (np.arange(self.count) >= np.searchsorted(own, stacked.states)) & (
            stacked.output_feedback
        )
        self._order = np.lexsort([places[self.node], feeds_observer])

    def copied(self, values: NDArray[Any]) -> Floats:
        """A value for each impulse, with each copy's replaced by its original's. Collective."""
        values = values.astype(float)
        values[self.number < 0] = self._originals.fetched(values[: self.units])[self.units :]
        return values

    def batches(self, chosen: Bools) -> Ints:
        """The chosen impulses, WIDTH near ones at a time. A short batch repeats its last."""
        return in_batches(self._order[chosen[self._order]])
