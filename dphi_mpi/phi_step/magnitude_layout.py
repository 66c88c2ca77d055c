"""Which rank holds which entry of the scaling D and of the magnitude matrix M = Σp |G(p)|.

All three criteria take one form. Each channel k *holds* its column of M under ν and L∞, and its row
under L1. The *scaling* v is the diagonal of D for columns, and that of D⁻¹ for rows. Then

    ‖D M D⁻¹‖ = max over k of F(v)[k] / v[k],    F(v)[k] = Σ over the entries (k, i) of M · v[i],

with the largest term in place of the sum under ν. The channels of one block of Δ share one entry
of v, which is called a *slot*.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dphi_mpi.kernels.scaling import channel_norms
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.halo import Halo
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import Floats, Ints, offsets


class ScalingSlots:
    """A rank's share of the scaling: the slots of its own channels, then copies of others'."""

    def __init__(self, stacked: Stacked, comm: Communicator, criterion: str, read: Ints) -> None:
        """`read` lists the local channels whose scaling this rank needs besides its own."""
        channels, part = stacked.channels, stacked.part
        self.comm, self.criterion = comm, criterion
        self.channel = np.flatnonzero(channels.owner == comm.rank)  # the owned ones
        used = np.zeros(len(channels.ids), bool)
        used[self.channel] = used[read] = True
        self._blocks = stacked.settings.uncertainty.blocks is not None
        keys = part.ids["node"][channels.node] if self._blocks else channels.ids
        self.halo = Halo(comm, keys[used], channels.owner[used])
        slot = np.full(len(used), -1)
        slot[used] = self.halo.index
        self.own: Ints = slot[self.channel]  # the slot of each owned channel
        self.other: Ints = slot[read]  # and of each one that is read
        self.labels = part.problem.labels[channels.node[self.channel]]

    @cached_property
    def slot_count(self) -> int:
        """The number of slots over all ranks. Collective."""
        return int(self.comm.sum(self.halo.owned))

    def identity(self) -> Floats:
        """The scaling D = I. Like every scaling, it has a value in the copied slots too."""
        return np.ones(self.halo.size)

    def diagonal(self, scaling: Floats) -> Floats:
        """The diagonal of D on the owned channels."""
        return 1 / scaling[self.own] if self.criterion == "l1" else scaling[self.own]

    def scaling(self, diagonal: Floats) -> Floats:
        """The inverse of `diagonal`. Collective."""
        scaling = self.identity()
        scaling[self.own] = 1 / diagonal if self.criterion == "l1" else diagonal
        return self.halo.spread(scaling)

    def largest_per_slot(self, values: Floats) -> Floats:
        """From a value ≥ 0 for each owned channel, the largest in each owned slot."""
        if not self._blocks:
            return values
        largest = np.zeros(self.halo.owned)
        np.maximum.at(largest, self.own, values)
        return largest


class MagnitudeLayout(ScalingSlots):
    """The entries of M that the owned channels hold, one channel's after another's."""

    def __init__(
        self, stacked: Stacked, comm: Communicator, criterion: str, holder: Ints, other: Ints
    ) -> None:
        """Each entry is given by two local channels: the one that holds it, ascending, and the
        other one."""
        super().__init__(stacked, comm, criterion, other)
        counts = np.bincount(holder, minlength=len(stacked.channels.ids))
        self.start = offsets(counts[self.channel])

    def entry_channels(self) -> Ints:
        """For each entry, the place of its holder among the owned channels."""
        return np.repeat(np.arange(len(self.channel)), np.diff(self.start))

    def weights(self, scaling: Floats) -> Floats:
        """The factor v[i] / v[k] by which D M D⁻¹ multiplies each entry (k, i)."""
        return scaling[self.other] / np.repeat(scaling[self.own], np.diff(self.start))

    def gains(self, magnitude: Floats, scaling: Floats, largest: bool) -> Floats:
        """F(v) for each owned channel: the sum of its entries times v, or the `largest`."""
        out = np.empty(len(self.channel))
        channel_norms(self.start, self.other, magnitude, scaling, largest, out)
        return out

    def norm(self, magnitude: Floats, scaling: Floats) -> float:
        """‖D M D⁻¹‖. Collective."""
        gains = self.gains(magnitude, scaling, self.criterion == "nu")
        return self.comm.max((gains / scaling[self.own]).max(initial=0.0))
