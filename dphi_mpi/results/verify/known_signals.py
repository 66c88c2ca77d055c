"""A rank's part of the signal-flow graph: its own signals, and those that it has fetched."""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.signal_flow import Graph, Links
from dphi_mpi.network.relay import RelayHalo
from dphi_mpi.problem.arrays import Floats, Ints, ranges
from dphi_mpi.results.verify.flow import Flow, KeyedLinks, Stage
from dphi_mpi.results.verify.view import distinct, position


class KnownSignals:
    """Signals in the order in which the rank learnt of them, so that their indices never change.

    Attributes:
        keys: the key of each signal.
    """

    def __init__(self, flow: Flow, filters: KeyedLinks, weights: Floats) -> None:
        """`weights` are those of the owned internal signals."""
        self._flow = flow
        self.keys = flow.owned(*Stage)
        count = len(self.keys)
        self._order = np.arange(count)
        self._held, self._weight = np.ones(count, bool), np.zeros(count)
        self._weight[self.indices(flow.owned(*flow.internal))] = weights
        # For the gains and for the filters: each signal's start and stop, and the links in blocks.
        # The first block holds the rank's own.
        self._spans = np.zeros((2, 2, count), np.int64)
        self._targets: list[list[np.ndarray]] = [[], []]
        self._taps: list[list[np.ndarray]] = [[], []]
        for kind, links in enumerate((flow.gains(), filters)):
            self._append(kind, links)

    def indices(self, keys: Ints) -> Ints:
        """The index of each signal. One that is new is added, without its links."""
        place = position(self.keys[self._order], keys)
        if (place >= 0).all():
            return self._order[place]
        new = distinct(keys[place < 0])
        self.keys = np.r_[self.keys, new]
        self._order = np.argsort(self.keys, kind="stable")
        is_output = np.isin(self._flow.stage(new), [Stage.CHANNEL, Stage.WEIGHTED])
        self._held = np.r_[self._held, is_output]  # no link leaves an output
        self._weight = np.r_[self._weight, np.zeros(len(new))]
        self._spans = np.pad(self._spans, ((0, 0), (0, 0), (0, len(new))))
        return self.indices(keys)

    def _append(self, kind: int, links: KeyedLinks) -> Ints:
        """Store the links of some signals, and return their targets."""
        targets, stored = self.indices(links.target), sum(map(len, self._targets[kind]))
        ends = np.flatnonzero(np.diff(links.source, prepend=-1, append=-1))
        sources = self.indices(links.source[ends[:-1]])
        self._spans[kind][:, sources] = stored + ends[:-1], stored + ends[1:]
        self._targets[kind].append(targets)
        self._taps[kind].append(links.taps)
        return targets

    def graph(self) -> Graph:
        """All that is known, for the kernel."""
        for blocks in self._targets + self._taps:
            if len(blocks) > 1:
                blocks[:] = [np.concatenate(blocks)]
        gains, filters = (
            Links(start, stop, targets[0], np.ascontiguousarray(taps[0]))
            for (start, stop), targets, taps in zip(
                self._spans, self._targets, self._taps, strict=True
            )
        )
        return Graph(self._flow.stage(self.keys), self._held, self._weight, gains, filters)

    def fetch(self, signals: Ints, depth: int) -> None:
        """Get these signals from their owners, and all within `depth` links of them. Collective."""
        for _ in range(depth + 1):
            signals = distinct(signals[~self._held[signals]])
            if not self._flow.view.comm.any(len(signals) > 0):
                return
            signals = self._fetch(signals)

    def _fetch(self, signals: Ints) -> Ints:
        """Get the weights and links of these signals, and return the links' targets."""
        comm, keys = self._flow.view.comm, self.keys[signals]
        owners = self._flow.owner(keys)
        halo = RelayHalo(comm, keys, owners)
        asked = self.indices(halo.keys[: halo.owned])
        answers = halo.fetched(
            np.c_[self._weight[asked], np.vstack(list(self._spans[..., asked])).T]
        )
        self._weight[signals], self._held[signals] = answers[:, 0], True
        spans, targets = answers[:, 1:].T.astype(np.int64), []
        for kind, (start, stop) in enumerate((spans[:2], spans[2:])):
            halo = RelayHalo(comm, ranges(start, stop), np.repeat(owners, stop - start))
            asked = halo.keys[: halo.owned]
            ends = self.keys[self._targets[kind][0][asked]]
            links = halo.fetched(np.c_[ends, self._taps[kind][0][asked]])
            sources = np.repeat(keys, stop - start)
            fetched = KeyedLinks(sources, links[:, 0].astype(np.int64), links[:, 1:])
            targets.append(self._append(kind, fetched))
        return np.concatenate(targets)
