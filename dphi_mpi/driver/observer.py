"""The observer of a method: it prints, saves checkpoints, and stops all ranks at a signal."""

from __future__ import annotations

import time

from dphi_mpi.driver.archive import Archive
from dphi_mpi.driver.console import Console
from dphi_mpi.driver.signals import Signals
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Progress

_INTERVAL = 30.0  # seconds between checkpoints,
_WORK_PER_SAVE = 30  # or this many times what the last one took


class Interrupted(BaseException):
    """Raised on all ranks at once. No `except Exception` around a solver may swallow it."""

    def __init__(self, number: int) -> None:
        self.number = number


class RunObserver:
    def __init__(
        self,
        comm: Communicator,
        console: Console,
        signals: Signals,
        archive: Archive | None,
        interval: float | None,
        resumed: Progress | None,
    ) -> None:
        self._comm, self._console, self._signals = comm, console, signals
        self._archive, self._interval = archive, interval
        self.latest = resumed
        self.unsaved = False
        self._schedule(0)

    def pulse(self, label: str, done: float, total: float | None) -> None:
        self._console.progress(label, done, total)
        self.safe_point()

    def iterated(self, progress: Progress) -> None:
        self.latest = progress
        if self._archive is not None:
            self.unsaved = self._signals.hold = True
            self._archive.forget_all_but(progress)
        self._console.row(len(progress.history), progress.history[-1])
        self.safe_point()

    def safe_point(self) -> None:
        """Clocks and signals differ between ranks, so all act on the first to see either."""
        due = self.unsaved and time.monotonic() >= self._due
        number, anyone_due = self._comm.reduce([self._signals.number, due], "max")
        if number:
            raise Interrupted(int(number))
        if anyone_due:
            self.save()
            self._signals.hold = self.unsaved

    def save(self) -> None:
        """Checkpoint the last iterate. If the disk is full, warn and go on: it may not stay so."""
        if self._archive is None or self.latest is None or not self.unsaved:
            return
        start = time.monotonic()
        try:
            with self._comm.phase("saving"):
                self._archive.checkpoint(self.latest)
        except OSError as error:
            self._console.warn(f"no new checkpoint: {error.strerror or error}")
            self._due = time.monotonic() + _INTERVAL
        else:
            self.unsaved = False
            self._schedule(time.monotonic() - start)

    def _schedule(self, last_took: float) -> None:
        usual = max(_INTERVAL, _WORK_PER_SAVE * last_took)
        self._due = time.monotonic() + (usual if self._interval is None else self._interval)
