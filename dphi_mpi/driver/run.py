"""A whole run: an attempt with a folder, a console and signal handling around it."""

from __future__ import annotations

import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from dphi_mpi.driver.archive import Archive
from dphi_mpi.driver.attempt import attempt_distributed
from dphi_mpi.driver.baseline import Baseline
from dphi_mpi.driver.console import Console
from dphi_mpi.driver.destination import Destination
from dphi_mpi.driver.observer import RunObserver
from dphi_mpi.driver.recorder import Recorder
from dphi_mpi.driver.shares import Share, read_share
from dphi_mpi.driver.signals import Signals
from dphi_mpi.driver.specification import BuiltProblem, Specification, build_problem
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.cores import one_thread, oversubscription_warning
from dphi_mpi.network.failure import all_or_none, together
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.design import Outcome
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import Status
from dphi_mpi.results.store import StoredResult
from dphi_mpi.results.summary import Summary
from dphi_mpi.results.verdict import verdict

_EXIT_CODES = {Status.SOLVED: 0, Status.FAILED: 1, Status.TARGET_MISSED: 3, Status.INFEASIBLE: 3}


@dataclass(frozen=True)
class Run:
    """How a run ended. All but `part` and the controller's arrays are the same on every rank."""

    part: LocalProblem
    outcome: Outcome
    summary: Summary
    signal: int | None = None  # the one that interrupted it

    @property
    def exit_code(self) -> int:
        """That of `dphi run`. After a signal it is 128 plus the signal's number, as in a shell."""
        if self.outcome.status == Status.INTERRUPTED:
            return 128 + (self.signal or 0)
        return _EXIT_CODES[self.outcome.status]


def run(
    specification: Specification,
    comm: Communicator,
    destination: Destination,
    *,
    extension: Any = None,
    verbose: bool = False,
    signals: Signals | None = None,
    started: float | None = None,
) -> Run:
    """Build the problem, distribute it, attempt it, and store and report the outcome. Collective.

    This is the one path from settings to outcome, for the command and for Python. Bad input raises
    InputError on every rank. Once the problem is built, an exception that only some ranks have
    ends the job. A caller that began earlier passes the `signals` that it has entered, and the
    `time.perf_counter()` at which it `started`.
    """
    started = time.perf_counter() if started is None else started
    console = Console(verbose and comm.rank == 0, started)
    with comm.phase("set-up"), all_or_none(comm):
        share = read_share(specification, comm)
    problem = None if share else _built(specification, comm)
    with ExitStack() as exits, all_or_none(comm), one_thread(comm):
        signals = signals or exits.enter_context(Signals(saves=destination.path is not None))
        exits.callback(console.clear)
        held = exits.enter_context(ExitStack())
        folder = held.enter_context(destination.claimed(comm))
        if specification.first_run and comm.rank == 0:
            specification.first_run.announce(console, folder.path if folder else None)
        baseline, auto = Baseline(problem.source if problem else None, comm), specification.auto
        if problem and auto:
            from dphi_mpi.driver.auto import sized

            resumed = folder if destination.resume else None
            problem = sized(problem, baseline.cost, resumed, comm, signals, console)
            specification = problem.specification
        with comm.phase("set-up"):
            share = share or _distributed(problem, comm)
            part = share.part
            archive = Archive(folder, part, comm) if folder else None
            earlier = archive.earlier_run(auto) if archive and destination.resume else None
        if isinstance(earlier, StoredResult):
            assert folder is not None
            console.say(f"{folder.path} is finished already.", "", *verdict(earlier.summary))
            return _stored_run(earlier, part, comm)
        if archive:
            archive.begin(ring=problem is not None and problem.generated)
        _announce(share, comm, console)
        if destination.resume:
            console.resuming(earlier)
        recorder = Recorder(part, comm, specification.config(), started, console, archive, baseline)
        observer = RunObserver(comm, signals, recorder, destination.checkpoint_every, earlier)
        with observer.recording_failure(), observer.listening():
            outcome = attempt_distributed(part, comm, observer, extension, earlier)
            if outcome.design is None and outcome.status != Status.INTERRUPTED:
                from dphi_mpi.driver.advice import diagnose
                from dphi_mpi.driver.auto import with_sizes_in_advice

                problem = problem or _built(specification, comm)
                with observer.stoppable():
                    outcome = diagnose(outcome, problem, part, comm, observer.pulse, extension)
                outcome = with_sizes_in_advice(outcome, auto, specification.settings)
            outcome, summary = recorder.conclude(outcome)
        held.close()
        comm.any(False)  # a signal may end a rank next, so all wait until the folder is released
        return Run(part, outcome, summary, observer.signal)


def _built(specification: Specification, comm: Communicator) -> BuiltProblem:
    """The whole problem. Collective, so that all ranks raise the same InputError."""
    with comm.phase("set-up"), together(comm):
        return build_problem(specification)


def _distributed(problem: BuiltProblem | None, comm: Communicator) -> Share:
    assert problem is not None
    return Share(distribute(problem.source, comm), problem.size)


def _announce(share: Share, comm: Communicator, console: Console) -> None:
    """Print the banner, and a warning if a host lacks memory or cores for its ranks. Collective."""
    console.banner(share.part, comm.size)
    bytes_per_rank = share.size.shared / comm.size + share.size.workspace
    if warning := oversubscription_warning(comm, bytes_per_rank):
        console.warn(warning)


def _stored_run(stored: StoredResult, part: LocalProblem, comm: Communicator) -> Run:
    """The stored result of a run that was asked to resume, but has nothing left to do."""
    summary = stored.summary
    with together(comm):
        design, proof = stored.design(part), stored.proof(part)
        frontier = stored.frontier(part)
    history, nodes = summary.steps(), summary.limiting_nodes
    outcome = Outcome(summary.status, summary.message, history, design, nodes, proof=proof)
    return Run(part, replace(outcome, frontier=frontier), summary)
