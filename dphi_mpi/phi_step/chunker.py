"""Split long local work into chunks, so that progress is shown and signals are handled."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Observer

_PULSE_SECONDS = 0.5  # seconds between pulses
_CHUNK_SECONDS = 0.02  # seconds that one chunk should take


@dataclass(frozen=True)
class Chunker:
    """Sizes chunks by the clock, and reports all ranks' progress to the observer between them."""

    comm: Communicator
    observer: Observer

    def chunks(self, label: str, count: int) -> Iterator[slice]:
        """Yield slices that cover range(count), where `count` may differ by rank.

        Collective: every rank must run the loop to its end.
        """
        done, size = 0, 1
        while True:
            now = time.perf_counter()
            deadline = now + _PULSE_SECONDS
            while done < count and now < deadline:
                yield slice(done, min(done + size, count))
                done, before, now = min(done + size, count), now, time.perf_counter()
                size = max(1, int(size * min(4.0, _CHUNK_SECONDS / max(now - before, 1e-9))))
            finished, total = self.comm.reduce([done, count], "sum")
            self.observer.pulse(label, finished, total)
            if finished == total:
                return
