"""Communication between ranks: reductions over all of them, and exchanges between neighbours.

A rank is one MPI process. A call is collective if every rank must make it, in the same order.
"""

from __future__ import annotations

import pickle
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dphi_mpi.network.reductions import Deferred, Operation, Reducer
from dphi_mpi.network.roll_call import RollCall
from dphi_mpi.problem.arrays import Floats, Ints, offsets

T = TypeVar("T")
MESSAGE_BYTES = 2**30  # the most in one call, since MPI counts them in 32 bits


@dataclass
class Traffic:
    """Counts of what one rank has sent, and the ranks that it has sent to (`peers`)."""

    messages: int = 0
    bytes: int = 0
    rounds: int = 0  # neighbour exchanges
    reductions: int = 0
    peers: set[int] = field(default_factory=set)


class Communicator:
    """A wrapper of an mpi4py communicator, or with `None` a single rank that needs no MPI.

    Every method but `phase` is collective.

    Attributes:
        neighbours: the ranks that this one exchanges with, ascending. `connect` sets them.
        traffic: what this rank has sent.
        seconds: the time spent in each phase. Communication is under "exchange".
        roll_call: if set, it watches each exchange for a neighbour that has skipped it.
        alarm: gives this rank's two flags, which travel with every reduction at no extra cost.
        alarmed: whether each flag was set on any rank at the last reduction.
    """

    def __init__(self, communicator: Any = None) -> None:
        self._all = communicator
        self._graph: Any = None
        self.rank: int = 0 if communicator is None else communicator.Get_rank()
        self.size: int = 1 if communicator is None else communicator.Get_size()
        self.neighbours: Ints = np.zeros(0, np.int64)
        self.traffic = Traffic()
        self.seconds: dict[str, float] = defaultdict(float)
        self.roll_call: RollCall | None = None
        self._phases: list[str] = []
        self._since = time.perf_counter()
        self.alarm: Callable[[], tuple[bool, bool]] = _no_alarm
        self.alarmed = (False, False)
        self._reducer = Reducer(communicator if self.size > 1 else None)
        self._deferred: list[Deferred] = []

    def __deepcopy__(self, memo: dict[int, Any]) -> Communicator:
        """A copy of whatever holds a communicator talks to the same ranks, through the same one."""
        return self

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the time spent in the block to `seconds[name]`, less that of nested phases."""
        self._charge_phase()
        self._phases.append(name)
        try:
            yield
        finally:
            self._charge_phase()
            self._phases.pop()

    def _charge_phase(self) -> None:
        """Add the time since the last call to the innermost open phase."""
        now = time.perf_counter()
        if self._phases:
            self.seconds[self._phases[-1]] += now - self._since
        self._since = now

    def _charge_exchange(self, start: float) -> None:
        """Count the time since `start` as communication, and not as part of the open phase."""
        spent = time.perf_counter() - start
        self.seconds["exchange"] += spent
        self._since += spent

    def reduce(self, values: ArrayLike | Sequence[Any], operation: Operation) -> Floats:
        """The sum, maximum or minimum over all ranks of each of a few scalars."""
        return self.defer(values, operation).values

    def defer(self, values: ArrayLike | Sequence[Any], operation: Operation) -> Deferred:
        """`reduce`, put off until a result is read. All that is put off then goes in one call."""
        self._deferred.append(Deferred(values, operation, self._reduce_deferred))
        return self._deferred[-1]

    def _reduce_deferred(self) -> None:
        start = time.perf_counter()
        waiting, self._deferred = self._deferred, []
        self.traffic.reductions += 1
        self.alarmed = self._reducer.settle(waiting, self.alarm())
        if self.size > 1:
            self._charge_exchange(start)

    def sum(self, value: ArrayLike) -> float:
        """The sum of a scalar over all ranks."""
        return float(self.reduce(value, "sum")[0])

    def max(self, value: ArrayLike) -> float:
        """The maximum of a scalar over all ranks. A NaN counts as +∞."""
        return float(self.reduce(value, "max")[0])

    def min(self, value: ArrayLike) -> float:
        """The minimum of a scalar over all ranks. A NaN counts as −∞."""
        return float(self.reduce(value, "min")[0])

    def any(self, flag: bool | np.bool_) -> bool:
        """Whether the flag is set on any rank."""
        return self.max(float(flag)) > 0

    def broadcast(self, value: T) -> T:
        """Rank 0's value. For set-up and for the end of a run, never for the loop."""
        if self.size == 1:
            return value
        mine = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if self.rank == 0 else b""
        return self._unpickled(self._all.bcast(_itself_or_size(mine, MESSAGE_BYTES)), mine, 0)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, of any size, on every rank. For set-up and for the end of a run."""
        if self.size == 1:
            return [value]
        mine = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        found = self._all.allgather(_itself_or_size(mine, MESSAGE_BYTES // self.size))
        return [self._unpickled(each, mine, sender) for sender, each in enumerate(found)]

    def _unpickled(self, announced: bytes | int, mine: bytes, sender: int) -> Any:
        """The value of `sender`. If only its size was announced, it is broadcast in parts now."""
        if isinstance(announced, bytes):
            return pickle.loads(announced)
        data = memoryview(mine if sender == self.rank else bytearray(announced))
        for start in range(0, announced, MESSAGE_BYTES):
            self._all.Bcast(data[start : start + MESSAGE_BYTES], sender)
        return pickle.loads(data)

    def connect(self, wanted: Ints) -> None:
        """Set `neighbours` to the ranks in `wanted`, and the ranks that have this one in theirs."""
        if self.size == 1:
            return
        mine, theirs = np.zeros(self.size, np.int8), np.zeros(self.size, np.int8)
        mine[wanted] = 1
        mine[self.rank] = 0
        self._all.Alltoall(mine, theirs)
        self.neighbours = np.flatnonzero(mine | theirs)
        self.disconnect()
        ranks = self.neighbours.tolist()
        self._graph = self._all.Create_dist_graph_adjacent(ranks, ranks, reorder=False)

    def disconnect(self) -> None:
        """Free the MPI communicator that `connect` made. MPI has a limited number of them."""
        if self._graph is not None:
            self._graph.Free()
            self._graph = None

    def exchange(self, send: NDArray[Any], out: Route, receive: NDArray[Any], into: Route) -> None:
        """Send each neighbour its slice of `send`, and fill `receive` with the slices they send."""
        self.traffic.rounds += 1
        if self.size == 1:
            return
        start = time.perf_counter()
        buffers = [send, out.layout], [receive, into.layout]
        if self.roll_call is None:
            self._graph.Neighbor_alltoallv(*buffers)
        else:
            request = self._graph.Ineighbor_alltoallv(*buffers)
            self.roll_call.wait_for_neighbours(request, self.neighbours)
        self._charge_exchange(start)
        self.traffic.messages += len(out.peers)
        self.traffic.bytes += send.nbytes
        self.traffic.peers.update(out.peers)


def _no_alarm() -> tuple[bool, bool]:
    return False, False


def _itself_or_size(data: bytes, most: int) -> bytes | int:
    return data if len(data) <= most else len(data)


class Route:
    """How many array elements go to, or come from, each neighbour."""

    def __init__(self, comm: Communicator, counts: Ints) -> None:
        self.layout = (counts.tolist(), offsets(counts)[:-1].tolist())
        self.peers: list[int] = comm.neighbours[counts > 0].tolist()
