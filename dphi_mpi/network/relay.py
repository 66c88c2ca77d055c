"""A halo whose items may belong to ranks beyond the neighbours. They travel through those."""

from __future__ import annotations

import numpy as np

from dphi_mpi.network.communicator import Communicator, Route
from dphi_mpi.network.halo import Halo
from dphi_mpi.problem.arrays import Floats, Ints


class RelayHalo:
    """Like `Halo`, with the same slots and attributes, but an owner may be any rank.

    An item takes a shortest path from neighbour to neighbour, one exchange for each leg, so no
    rank gains a peer. Making one is collective, as is every method.
    """

    def __init__(self, comm: Communicator, keys: Ints, owners: Ints) -> None:
        away = owners != comm.rank
        # A key and its owner in one number, so that each rank on the way knows where to ask next.
        ghosts, ghost_index = np.unique(keys[away] * comm.size + owners[away], return_inverse=True)
        next_rank = _next_ranks(comm, np.unique(owners[away]))
        legs, asked, pending = [], [keys[~away]], ghosts
        while comm.size > 1 and comm.any(len(pending) > 0):
            leg = Halo(comm, pending, next_rank[pending % comm.size])
            held = leg.keys[: leg.owned]
            mine = held % comm.size == comm.rank
            legs.append((leg, mine))
            asked.append(held[mine] // comm.size)
            pending = held[~mine]
        own = np.unique(np.concatenate(asked))
        slots = [np.searchsorted(own, some) for some in asked]
        self._legs = [(*leg, own_slots) for leg, own_slots in zip(legs, slots[1:], strict=True)]
        self.owned, self.size = len(own), len(own) + len(ghosts)
        self.keys: Ints = np.concatenate([own, ghosts // comm.size])
        self.index: Ints = np.empty(len(keys), np.int64)  # the slot of each key that was named
        self.index[~away], self.index[away] = slots[0], self.owned + ghost_index

    def spread(self, values: Floats) -> Floats:
        """Overwrite the ghosts of `values`, shaped (size, ...), with their owners' values."""
        carried = values[:0]
        for leg, mine, own_slots in reversed(self._legs):
            buffer = np.empty((leg.size, *values.shape[1:]))
            buffer[: leg.owned][mine], buffer[: leg.owned][~mine] = values[own_slots], carried
            carried = leg.spread(buffer)[leg.index]
        values[self.owned :] = carried
        return values

    def collect(self, values: Floats) -> Floats:
        """Add the ghosts of `values` into their owners' slots. The ghosts go stale."""
        carried = values[self.owned :]
        for leg, mine, own_slots in self._legs:
            buffer = np.zeros((leg.size, *values.shape[1:]))
            buffer[leg.index] = carried
            held = leg.collect(buffer)[: leg.owned]
            values[own_slots] += held[mine]
            carried = held[~mine]
        return values

    def fetched(self, owned: Floats) -> Floats:
        """The value of each key that was named, given those of the owned slots."""
        values = np.empty((self.size, *owned.shape[1:]))
        values[: self.owned] = owned
        return self.spread(values)[self.index]

    def summed(self, named: Floats) -> Floats:
        """In each owned slot, the sum of all ranks' values for it. No key may be named twice."""
        values = np.zeros((self.size, *named.shape[1:]))
        values[self.index] = named
        return self.collect(values)[: self.owned]


def _next_ranks(comm: Communicator, wanted: Ints) -> Ints:
    """For each rank, the neighbour that is next on a shortest path to it; -1 if it is not known.

    Neighbours tell each other which ranks they have newly learnt of, until every rank knows the
    way to those that it wants. All ranks on that way then know the rest of it.
    """
    next_rank = np.full(comm.size, -1)
    next_rank[comm.rank], next_rank[comm.neighbours] = comm.rank, comm.neighbours
    newest, count = comm.neighbours, len(comm.neighbours)
    while comm.size > 1:
        unknown, learning = comm.reduce([(next_rank[wanted] < 0).any(), len(newest)], "max")
        if not unknown:
            break
        if not learning:
            raise RuntimeError("an item belongs to a rank that no chain of neighbours leads to")
        sent, received = np.full(count, len(newest)), np.empty(count, np.int64)
        one_each = Route(comm, np.ones(count, np.int64))
        comm.exchange(sent, one_each, received, one_each)
        heard = np.empty(received.sum(), np.int64)
        comm.exchange(np.tile(newest, count), Route(comm, sent), heard, Route(comm, received))
        ranks, first = np.unique(heard, return_index=True)
        new = next_rank[ranks] < 0
        newest = ranks[new]
        next_rank[newest] = np.repeat(comm.neighbours, received)[first[new]]
    return next_rank
