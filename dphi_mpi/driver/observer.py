"""What a run does while its method iterates: print, save checkpoints, and stop at a signal."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from dphi_mpi.driver.attempt import AttemptObserver, Interrupted
from dphi_mpi.driver.recorder import Recorder
from dphi_mpi.driver.signals import Signals, interruption
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Outcome, Progress
from dphi_mpi.problem.status import InputError, Status
from dphi_mpi.results.store_folder import FINISHED

_INTERVAL = 30.0  # the least seconds between checkpoints, by default
_WORK_PER_SAVE = 30  # the default interval is also at least this many times the last save's time


class RunObserver(AttemptObserver):
    """Prints a run's progress, saves its checkpoints, and stops all ranks when one gets a signal.

    `interval` is the seconds between checkpoints, or None for the default. `resumed` is the
    checkpoint that the run goes on from.
    """

    def __init__(
        self,
        comm: Communicator,
        signals: Signals,
        recorder: Recorder,
        interval: float | None,
        resumed: Progress | None,
    ) -> None:
        self._comm, self._signals, self._recorder = comm, signals, recorder
        self._console, self._archive = recorder.console, recorder.archive
        self._interval = interval
        self.latest = resumed  # the progress after the last finished iteration
        self.unsaved = False  # whether `latest` is newer than the checkpoint
        self.signal: int | None = None  # the one that stopped the run
        self._schedule(0)

    @contextmanager
    def recording_failure(self) -> Iterator[None]:
        """Leave a summary in the folder if the block fails, or a signal ends the process in it."""
        self._signals.before_abort = lambda n: self._record(Status.INTERRUPTED, interruption(n))
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            self._record(Status.FAILED, f"{type(error).__name__}: {error}")
            raise

    @contextmanager
    def listening(self) -> Iterator[None]:
        """A block in which every reduction tells the ranks of a signal, or a due checkpoint."""
        before, self._comm.alarm = self._comm.alarm, self._alarm
        try:
            yield
        finally:
            self._comm.alarm, self._comm.alarmed = before, (False, False)

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """A block after the method's end, in which a signal need not wait: nothing is unsaved."""
        self.unsaved = self._signals.hold = False
        yield
        self._signals.hold = True

    def starting(self) -> None:
        self._comm.any(False)  # brings the flags up to date
        self.safe_point()

    def pulse(self, label: str, done: float, total: float | None) -> None:
        self._console.progress(label, done, total)
        self.safe_point()

    def bookmarked(self, progress: Progress) -> None:
        self.latest = progress
        if self._archive is not None:
            self.unsaved = self._signals.hold = True
            self._archive.forget_all_but(progress)

    def iterated(self, progress: Progress) -> None:
        self.bookmarked(progress)
        self._console.row(len(progress.history), progress.history[-1])
        self.safe_point()

    def stopped(self, outcome: Outcome) -> None:
        """Save an unfinished run before the check, which a signal's sender may not wait for."""
        self._signals.hold = True
        if outcome.status not in FINISHED:
            self.save()
            if self._comm.rank == 0:
                self._record(outcome.status, outcome.message)

    def safe_point(self) -> None:
        """Stop if any rank has had a signal, and save if a checkpoint is due on any. Collective.

        Clocks and signals differ between ranks. So both are flags that travel with the method's
        own reductions, and a safe point acts on what the last of those brought.
        """
        comm = self._comm
        signalled, due = comm.alarmed if comm.size > 1 else self._alarm()
        if signalled:
            self.signal = int(comm.max(self._signals.number))
            self._signals.answer(self.signal)
            raise Interrupted(self.signal, self.latest)
        if due and self.unsaved:
            self.save()
            self._signals.hold, comm.alarmed = self.unsaved, (False, False)

    def _alarm(self) -> tuple[bool, bool]:
        """Whether this rank has had a signal, and whether its clock calls for a checkpoint."""
        return bool(self._signals.number), time.monotonic() >= self._due

    def save(self) -> None:
        """Checkpoint the last iterate. If that fails, as on a full disk, warn and retry later."""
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

    def _record(self, status: Status, message: str) -> None:
        history = self.latest.history if self.latest else ()
        self._recorder.record_alone(Outcome(status, message, history))

    def _schedule(self, last_took: float) -> None:
        usual = max(_INTERVAL, _WORK_PER_SAVE * last_took)
        self._due = time.monotonic() + (usual if self._interval is None else self._interval)
