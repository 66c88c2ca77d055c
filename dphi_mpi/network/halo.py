"""Halo exchange: arrays whose items are owned by one rank and copied to its neighbours."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.network.communicator import Communicator, Route
from dphi_mpi.network.reductions import Operation
from dphi_mpi.problem.arrays import Floats, Ints, offsets

_COMBINE = {"sum": np.add, "max": np.maximum, "min": np.minimum}


class Halo:
    """The layout of a distributed array whose items are identified by global integer keys.

    A rank's array has one slot per item: first the items that it owns, in the order of their keys,
    and then its ghosts, which are copies of items that a neighbour owns.

    Each rank passes the keys that it uses, in any order and with repeats, and the owner of each,
    which must be itself or a neighbour. It gets a slot for each of those, and for each key of its
    own that a neighbour uses. The constructor, `spread` and `collect` are collective.

    Attributes:
        owned, size: the number of owned slots, and of all slots.
        keys: the key of each slot.
        index: the slot of each key that was passed.
    """

    def __init__(self, comm: Communicator, keys: Ints, owners: Ints) -> None:
        self._comm = comm
        keys = np.asarray(keys, np.int64)
        away = owners != comm.rank
        (ghost_owner, ghosts), ghost_index = np.unique(
            np.stack([owners[away], keys[away]]), axis=1, return_inverse=True
        )
        ghosts = np.ascontiguousarray(ghosts)
        if not np.isin(ghost_owner, comm.neighbours).all():
            raise RuntimeError("a halo reaches past the neighbouring ranks")
        side = np.searchsorted(comm.neighbours, ghost_owner)
        self._ghost_counts = np.bincount(side, minlength=len(comm.neighbours))
        self._shared_counts = np.empty_like(self._ghost_counts)
        one_each = Route(comm, np.ones_like(self._ghost_counts))
        comm.exchange(self._ghost_counts, one_each, self._shared_counts, one_each)
        asked = np.empty(self._shared_counts.sum(), np.int64)
        comm.exchange(
            ghosts, Route(comm, self._ghost_counts), asked, Route(comm, self._shared_counts)
        )
        own, slots = np.unique(np.concatenate([asked, keys[~away]]), return_inverse=True)
        self._shared = slots[: len(asked)].copy()
        self._plans: dict[tuple[int, ...], tuple[Floats, Route, Route]] = {}
        self.owned = len(own)
        self.size = len(own) + len(ghosts)
        self.keys: Ints = np.concatenate([own, ghosts])
        self.index: Ints = np.empty(len(keys), np.int64)
        self.index[~away] = slots[len(asked) :]
        self.index[away] = self.owned + ghost_index.ravel()

    def _plan(self, values: NDArray[Any]) -> tuple[Floats, Route, Route]:
        """The buffer and routes for items of this shape, made once."""
        shape = values.shape[1:]
        if shape not in self._plans:
            width = math.prod(shape)
            self._plans[shape] = (
                np.empty((len(self._shared), *shape)),
                Route(self._comm, self._shared_counts * width),
                Route(self._comm, self._ghost_counts * width),
            )
        return self._plans[shape]

    def spread(self, values: Floats) -> Floats:
        """Overwrite the ghosts of `values`, shaped (size, ...), with their owners' values."""
        buffer, shared, ghosts = self._plan(values)
        values.take(self._shared, axis=0, out=buffer, mode="clip")
        self._comm.exchange(buffer, shared, values[self.owned :], ghosts)
        return values

    def collect(self, values: Floats, operation: Operation = "sum") -> Floats:
        """Combine the ghosts of `values` into their owners' slots. Ghosts are left unchanged."""
        buffer, shared, ghosts = self._plan(values)
        self._comm.exchange(values[self.owned :], ghosts, buffer, shared)
        combine = _COMBINE[operation]
        if values.ndim == 1:
            combine.at(values, self._shared, buffer)
            return values
        ends = offsets(self._shared_counts)
        for start, stop in itertools.pairwise(ends):  # no repeats within a neighbour
            slots = self._shared[start:stop]
            values[slots] = combine(values[slots], buffer[start:stop])
        return values
