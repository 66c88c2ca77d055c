"""A whole run: distribute, solve, check, store and report."""

from __future__ import annotations

import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dphi_mpi.driver.archive import Archive
from dphi_mpi.driver.console import Console
from dphi_mpi.driver.observer import Interrupted, RunObserver
from dphi_mpi.driver.signals import Signals, interruption
from dphi_mpi.driver.summary import summarize, usage
from dphi_mpi.methods.solve import solve
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.cores import one_thread, oversubscription_warning
from dphi_mpi.network.failure import all_or_none, together
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.design import Outcome, Progress
from dphi_mpi.problem.limits import check_size
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import GeneratedRing, Source
from dphi_mpi.problem.status import InputError, Status
from dphi_mpi.results.store import StoredResult
from dphi_mpi.results.store_folder import ATTEMPT, CHECKPOINT, FINISHED, claim
from dphi_mpi.results.summary import Summary
from dphi_mpi.results.verdict import verdict
from dphi_mpi.results.verify import check

_EXIT_CODES = {Status.SOLVED: 0, Status.FAILED: 1, Status.TARGET_MISSED: 3, Status.INFEASIBLE: 3}


@dataclass(frozen=True)
class Run:
    """How a run ended. All but `part` and the design's arrays are the same on every rank."""

    part: LocalProblem
    outcome: Outcome
    summary: Summary
    signal: int | None = None

    @property
    def exit_code(self) -> int:
        if self.outcome.status == Status.INTERRUPTED:
            return 128 + (self.signal or 0)
        return _EXIT_CODES[self.outcome.status]


def run(
    source: Source,
    comm: Communicator,
    *,
    out: Path | None,
    resolved: dict[str, Any],
    resume: bool = False,
    overwrite: bool = False,
    extension: Any = None,
    checkpoint_every: float | None = None,
    verbose: bool = False,
    signals: Signals | None = None,
    started: float | None = None,
) -> Run:
    """Synthesise a controller, and store it in `out` if that is given. Collective.

    An exception leaves only if every rank has one; one rank's alone ends the job. A caller that
    began earlier passes the `signals` that it has entered, and its `time.perf_counter()`.
    """
    if resume and (overwrite or out is None):
        raise InputError("resume needs the earlier run's folder, and cannot also overwrite it")
    started = time.perf_counter() if started is None else started
    console = Console(verbose and comm.rank == 0, started)
    with ExitStack() as exits, all_or_none(comm), one_thread(comm):
        exits.callback(console.clear)
        signals = signals or exits.enter_context(Signals())
        folder = None if out is None else exits.enter_context(claim(Path(out), comm))
        if folder and not (resume or overwrite):
            folder.refuse_if_taken("choose another folder, or pass --resume or --overwrite")
        with comm.phase("set-up"):
            part = distribute(source, comm)
            archive = Archive(folder, part, comm) if folder else None
            earlier = archive.earlier_run() if archive and resume else None
        if isinstance(earlier, StoredResult):
            console.say(f"{out} is finished already.", "", *verdict(earlier.summary))
            return Run(part, _stored_outcome(earlier, part, comm), earlier.summary)
        if archive:
            with comm.phase("saving"):
                archive.begin(ring=isinstance(source, GeneratedRing))
        console.banner(part, comm.size)
        size = check_size(source)
        if warning := oversubscription_warning(comm, size.shared / comm.size + size.workspace):
            console.warn(warning)
        if resume:
            point = f"a checkpoint after iteration {len(earlier.history)}" if earlier else "nothing"
            console.say(f"resume    found {point} to go on from")
        observer = RunObserver(comm, console, signals, archive, checkpoint_every, earlier)
        job = _Job(part, comm, resolved, started, console, signals, observer, archive)
        return job.carry_out(earlier, extension)


@dataclass
class _Job:
    """A run from the moment that its folder is ready."""

    part: LocalProblem
    comm: Communicator
    resolved: dict[str, Any]
    started: float
    console: Console
    signals: Signals
    observer: RunObserver
    archive: Archive | None
    signal: int | None = None

    def carry_out(self, resumed: Progress | None, extension: Any) -> Run:
        self.signals.last_words = lambda n: self._record_alone(Status.INTERRUPTED, interruption(n))
        try:
            outcome = self._solve(resumed, extension)
            self.signals.hold = True
            if outcome.status not in FINISHED:
                # First, since whoever sent a signal may not wait for the check.
                self.observer.save()
                if self.comm.rank == 0:
                    self._record_alone(outcome.status, outcome.message)
            return self._conclude(self._checked(outcome))
        except InputError:
            raise
        except Exception as error:
            self._record_alone(Status.FAILED, f"{type(error).__name__}: {error}")
            raise

    def _solve(self, resumed: Progress | None, extension: Any) -> Outcome:
        try:
            self.observer.safe_point()
            return solve(self.part, self.comm, self.observer, resumed, extension)
        except Interrupted as stop:
            self.signals.answered = True
            self.signal, latest = stop.number, self.observer.latest
            found = (latest.history, latest.best) if latest else ()
            return Outcome(Status.INTERRUPTED, interruption(stop.number), *found)

    def _checked(self, outcome: Outcome) -> Outcome:
        if outcome.design is None:
            return outcome
        with self.comm.phase("verify"):
            faults = check(self.part, outcome.design, self.comm).faults
        if not faults:
            return outcome
        message = f"the controller did not pass the independent check: {'; '.join(faults)}"
        return Outcome(Status.FAILED, message, outcome.history)

    def _conclude(self, outcome: Outcome) -> Run:
        if self.archive is None:
            summary = self._summary(outcome)
            self.console.say("", *verdict(summary))
            return Run(self.part, outcome, summary, self.signal)
        folder = self.archive.folder
        stored: bool | None
        try:
            with self.comm.phase("saving"):
                record = outcome.design and self.archive.store(outcome.design)
            summary = self._summary(outcome, record.design_folder if record else None)
            stored = folder.commit(summary)
            if record and self.archive.resumed:  # its taps may stream from a spent checkpoint
                outcome = replace(outcome, design=self.archive.load(record))
        except OSError as error:
            message = f"{folder.path} cannot hold the result: {error.strerror or error}"
            outcome = Outcome(Status.FAILED, message, outcome.history)
            summary, stored = self._summary(outcome), None
            with suppress(OSError):
                folder.commit(summary)
        self.console.say("", *verdict(summary), "")
        if stored:
            self.console.say(f"The result is in {folder.path}")
        elif stored is not None:
            self.console.say(f"{folder.path} keeps its earlier result; see {ATTEMPT} for this run.")
        if folder.holds(CHECKPOINT):
            self.console.say("The same command with --resume goes on from the last checkpoint.")
        return Run(self.part, outcome, summary, self.signal)

    def _summary(
        self, outcome: Outcome, design_folder: str | None = None, alone: bool = False
    ) -> Summary:
        mine = (time.perf_counter() - self.started, usage(self.part, self.comm))
        seconds, traffic = zip(*([mine] if alone else self.comm.gather(mine)), strict=True)
        return summarize(
            outcome,
            self.part,
            self.comm.size,
            list(traffic),
            seconds=max(seconds),
            plant_folder=self.archive.plant_folder if self.archive else None,
            design_folder=design_folder,
            config=self.resolved,
        )

    def _record_alone(self, status: Status, message: str) -> None:
        """Leave a summary without the help of the other ranks, which may be waiting elsewhere."""
        self.console.clear()
        if self.archive is not None:
            history = self.observer.latest.history if self.observer.latest else ()
            with suppress(OSError):
                summary = self._summary(Outcome(status, message, history), alone=True)
                self.archive.folder.record(summary)


def _stored_outcome(stored: StoredResult, part: LocalProblem, comm: Communicator) -> Outcome:
    summary = stored.summary
    with together(comm):
        design = stored.design(part)
    return Outcome(summary.status, summary.message, summary.steps(), design, summary.limiting_nodes)
