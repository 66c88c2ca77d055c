"""Where the magnitude matrix M lives, and its scaled norm.

All three criteria take one form. A *line* is a column of M (ν, L∞) or a row (L1), and is held by
the owner of its channel. With the *scaling* v = d for columns and v = 1/d for rows,

    ‖D M D⁻¹‖ = max over lines k of (Σ, or for ν max, over its entries i of M · v[i]) / v[k].

Channels that form a block share one slot of v.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.scaling import channel_norms
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.halo import Halo
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import Floats, Ints, offsets


class MagnitudeLayout:
    def __init__(
        self, stacked: Stacked, comm: Communicator, criterion: str, line: Ints, across: Ints
    ) -> None:
        """Each entry is given by two local channels: its line's, ascending, and the other."""
        channels, part = stacked.channels, stacked.part
        self.comm, self.criterion = comm, criterion
        self.channel = np.flatnonzero(channels.owner == comm.rank)  # of each line
        self.start = offsets(np.bincount(line, minlength=len(channels.ids))[self.channel])
        used = np.zeros(len(channels.ids), bool)
        used[self.channel] = used[across] = True
        blocks = stacked.settings.uncertainty.blocks
        keys = part.ids["node"][channels.node] if blocks else channels.ids
        self.halo = Halo(comm, keys[used], channels.owner[used])
        slot = np.full(len(used), -1)
        slot[used] = self.halo.index
        self.own: Ints = slot[self.channel]  # each line's slot
        self.other: Ints = slot[across]  # each entry's slot
        self.labels = part.problem.labels[channels.node[self.channel]]

    @property
    def entry_channel(self) -> Ints:
        return np.repeat(np.arange(len(self.channel)), np.diff(self.start))

    def identity(self) -> Floats:
        """A scaling has a value in every slot, ghosts included."""
        return np.ones(self.halo.size)

    def weights(self, scaling: Floats) -> Floats:
        return scaling[self.other] / np.repeat(scaling[self.own], np.diff(self.start))

    def norms(self, magnitude: Floats, scaling: Floats) -> Floats:
        """Each line's scaled sum or largest entry."""
        out = np.empty(len(self.channel))
        channel_norms(self.start, self.other, magnitude, scaling, self.criterion == "nu", out)
        return out / scaling[self.own]

    def norm(self, magnitude: Floats, scaling: Floats) -> float:
        return self.comm.max(self.norms(magnitude, scaling).max(initial=0.0))

    def diagonal(self, scaling: Floats) -> Floats:
        """D on the owned channels."""
        return 1 / scaling[self.own] if self.criterion == "l1" else scaling[self.own]

    def scaling(self, diagonal: Floats) -> Floats:
        """The inverse of `diagonal`."""
        scaling = self.identity()
        scaling[self.own] = 1 / diagonal if self.criterion == "l1" else diagonal
        return self.halo.spread(scaling)
