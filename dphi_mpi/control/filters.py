"""Distributed matrices and FIR filters: each rank passes and gets only its own signals."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.taps import Entries, matrix_entries
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.halo import Halo
from dphi_mpi.network.reductions import Operation
from dphi_mpi.problem.arrays import Floats, Ints, offsets
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import SHAPES


class Signal:
    """The layout of x, u, v or z on one rank: its own entries, then its neighbours' that it uses.

    `kind` names the signal, and `used` lists local indices, with repeats. `slots` is the position
    of each of those in the layout, and `keys` is the global index at each position.
    """

    def __init__(self, part: LocalProblem, comm: Communicator, kind: str, used: Ints) -> None:
        named = np.union1d(part.owned(kind), used)
        self._halo = Halo(comm, part.ids[kind][named], part.owners(kind)[named])
        self.owned, self.size = self._halo.owned, self._halo.size
        self.keys: Ints = self._halo.keys
        self.slots: Ints = self._halo.index[np.searchsorted(named, used)]  # of each used one
        self._has_ghosts = comm.any(self.size > self.owned)

    def spread(self, own: Floats) -> Floats:
        """The value of every slot, given the owned ones. Collective."""
        if not self._has_ghosts:
            return own
        values = np.empty(self.size)
        values[: self.owned] = own
        return self._halo.spread(values)

    def collect(self, values: Floats, operation: Operation = "sum") -> Floats:
        """The owned values, combined with what the neighbours hold for them. Collective."""
        if not self._has_ghosts:
            return values
        return self._halo.collect(values, operation)[: self.owned]


class Filter:
    """The FIR filter out(t) = Σₖ taps[k] in(t − k). Each entry may be held by any one rank.

    `kinds` names the index sets of the output and the input. A rank that holds whole columns sends
    the effect of its own signals to its neighbours; one that holds whole rows receives their
    signals. Either way a step takes one exchange.
    """

    def __init__(
        self, part: LocalProblem, comm: Communicator, kinds: str, entries: Entries
    ) -> None:
        self._out = Signal(part, comm, kinds[0], entries.row)
        self._in = Signal(part, comm, kinds[1], entries.column)
        taps = entries.taps if entries.taps.shape[1] else np.zeros((len(entries.row), 1))
        lags = taps.shape[1]
        order = np.argsort(self._out.slots, kind="stable")
        starts = offsets(np.bincount(self._out.slots, minlength=self._out.size))
        self._matrix = sp.bsr_array(
            (taps[order].reshape(-1, 1, lags), self._in.slots[order], starts),
            shape=(self._out.size, self._in.size * lags),
            blocksize=(1, lags),
        )
        self._past = np.zeros(self._in.size * lags)  # each slot's lags, the newest first
        self._lags = lags

    @classmethod
    def of_matrix(cls, part: LocalProblem, comm: Communicator, name: str) -> Filter:
        """One of the problem's matrices, as a filter without memory."""
        return cls(part, comm, SHAPES[name], matrix_entries(part, name))

    def __call__(self, own: Floats) -> Floats:
        """Advance one step: this rank's share of out(t), from its share of in(t). Collective."""
        if self._lags > 1:
            # A slot's oldest lag moves to the next slot's newest, which is overwritten below.
            self._past[1:] = self._past[:-1]
        self._past[:: self._lags] = self._in.spread(own)
        return self._out.collect(self._matrix @ self._past)

    def reset(self) -> None:
        """Set the past inputs to zero."""
        self._past[:] = 0
