"""Split long local work into chunks, so that progress is shown and signals are handled."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Observer

_PULSE_SECONDS = 1.0  # seconds between pulses
_CHUNK_SECONDS = 0.02  # seconds that one chunk should take


@dataclass
class Shares:
    """Three figures that a rank sets in `Chunker.alone`. Afterwards they are those of all ranks."""

    total: float = 0.0
    largest: float = 0.0
    least: float = math.inf


class Chunker:
    """Sizes chunks by the clock, and reports all ranks' progress to the observer between them."""

    def __init__(self, comm: Communicator, observer: Observer) -> None:
        self.comm, self.observer = comm, observer
        self._due: float | None = None  # the time of the next pulse, inside `alone`
        self._done = self._count = 0
        self._unwatched = False

    @contextmanager
    def unwatched(self, seconds: float) -> Iterator[None]:
        """A block of many pieces of work, each of which takes this rank about so many seconds.

        If that is brief on all ranks, its `chunks` loops take no reduction, and the block must
        pulse the observer itself. Collective.
        """
        self._unwatched = self.comm.max(seconds) < _PULSE_SECONDS / 4
        try:
            yield
        finally:
            self._unwatched = False

    @contextmanager
    def alone(self, label: str) -> Iterator[Shares]:
        """A block in which each rank does its own work, with any number of `chunks` loops.

        Collective, but the body must not communicate. The block takes one reduction, and one more
        for each second that it lasts.
        """
        self._due, self._done, self._count = time.perf_counter() + _PULSE_SECONDS, 0, 0
        try:
            yield (shares := Shares())
        finally:
            self._due = None
        while (agreed := self._pulse(label, shares)) is None:
            pass
        shares.total, shares.largest, shares.least = agreed

    def chunks(self, label: str, count: int) -> Iterator[slice]:
        """Yield slices that cover range(count), where `count` may differ by rank.

        Outside `alone` it is collective: every rank must run the loop to its end.
        """
        if self._unwatched:
            yield from [slice(0, count)] if count else []
            return
        with self.alone(label) if self._due is None else nullcontext():
            done, size = 0, 1
            self._count += count
            while done < count:
                before, stop = time.perf_counter(), min(done + size, count)
                yield slice(done, stop)
                self._done, done, now = self._done + stop - done, stop, time.perf_counter()
                size = max(1, int(size * min(4.0, _CHUNK_SECONDS / max(now - before, 1e-9))))
                if self._due is not None and now >= self._due:
                    self._pulse(label, None)
                    self._due = time.perf_counter() + _PULSE_SECONDS

    def _pulse(self, label: str, shares: Shares | None) -> tuple[float, float, float] | None:
        """Report progress; a rank that still works has no `shares`. Their result, once all have."""
        mine = shares or Shares()
        sums = self.comm.defer([shares is None, self._done, self._count, mine.total], "sum")
        largest, minus_least = self.comm.reduce([mine.largest, -mine.least], "max").tolist()
        working, done, count, total = sums.values.tolist()
        self.observer.pulse(label, done, count)
        return None if working else (total, largest, -minus_least)
