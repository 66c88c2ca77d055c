"""Long local work in short stretches, so that progress shows and a signal is heard."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Observer

_STRETCH = 0.5  # seconds between pulses
_CHUNK = 0.02  # seconds that one chunk should take


@dataclass(frozen=True)
class Chunker:
    comm: Communicator
    observer: Observer

    def chunks(self, label: str, count: int) -> Iterator[slice]:
        """Cover range(count), which differs by rank. Collective: run it to its end."""
        done, size = 0, 1
        while True:
            now = time.perf_counter()
            deadline = now + _STRETCH
            while done < count and now < deadline:
                yield slice(done, min(done + size, count))
                done, before, now = min(done + size, count), now, time.perf_counter()
                size = max(1, int(size * min(4.0, _CHUNK / max(now - before, 1e-9))))
            finished, total = self.comm.reduce([done, count], "sum")
            self.observer.pulse(label, finished, total)
            if finished == total:
                return
