"""One synthesis: distribute, solve, and check independently. No folder, console or signal handler.

To try one plant under several settings:

    problem = build_problem(specification)
    for hops in (1, 2, 3):
        outcome = attempt(problem.with_settings({"locality.hops": hops}).source, comm)
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dphi_mpi.driver.signals import interruption
from dphi_mpi.methods.solve import solve
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.problem.design import Outcome, Progress
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import Source
from dphi_mpi.problem.status import Status
from dphi_mpi.results.verify import check, check_proof


class Interrupted(BaseException):
    """Raised by an observer, on all ranks at once, to stop an attempt because of a signal.

    It is no `Exception`, so that an `except Exception` around a solver cannot swallow it.
    """

    def __init__(self, number: int, progress: Progress | None) -> None:
        self.number = number  # of the signal
        self.progress = progress  # after the last finished iteration


class AttemptObserver:
    """Is told how an attempt goes, on every rank alike. This base class ignores it all."""

    def starting(self) -> None:
        """Called before the method starts."""

    def pulse(self, label: str, done: float, total: float | None) -> None:
        """Called about once a second, or more often, within a long step."""

    def iterated(self, progress: Progress) -> None:
        """Called after each iteration."""

    def bookmarked(self, progress: Progress) -> None:
        """Called when a method has got further without an iteration to show for it."""

    def stopped(self, outcome: Outcome) -> None:
        """Called when the method has stopped, before its controller is checked."""


def attempt(
    problem: Source,
    comm: Communicator,
    observer: AttemptObserver | None = None,
    extension: Any = None,
) -> Outcome:
    """Synthesise a controller. An outcome has one only if it passed the independent check.

    Collective. It leaves `comm` connected to the neighbouring ranks of this problem. A caller that
    needs this rank's `LocalProblem` too, to store or run the controller, calls `distribute` and
    `attempt_distributed` itself.
    """
    with comm.phase("set-up"):
        part = distribute(problem, comm)
    return attempt_distributed(part, comm, observer, extension)


def attempt_distributed(
    part: LocalProblem,
    comm: Communicator,
    observer: AttemptObserver | None = None,
    extension: Any = None,
    resume: Progress | None = None,
) -> Outcome:
    """`attempt` for a problem that is distributed already, optionally from a checkpoint."""
    observer = observer or AttemptObserver()
    try:
        observer.starting()
        outcome = solve(part, comm, observer, resume, extension, observer.bookmarked)
    except Interrupted as stop:
        reached = (stop.progress.history, stop.progress.best) if stop.progress else ()
        outcome = Outcome(Status.INTERRUPTED, interruption(stop.number), *reached)
    observer.stopped(outcome)
    return _verified(outcome, part, comm)


def _verified(outcome: Outcome, part: LocalProblem, comm: Communicator) -> Outcome:
    """The outcome itself, or a failure without a controller if the verifier finds a fault."""
    if outcome.status == Status.INFEASIBLE:
        return _proved(outcome, part, comm)
    if outcome.design is None:
        return outcome
    with comm.phase("verify"):
        faults = check(part, outcome.design, comm).faults
        for number, point in enumerate(outcome.frontier, 1):
            found = () if point is outcome.design else check(part, point, comm).faults
            faults += [f"at point {number} of the frontier, {fault}" for fault in found]
    if not faults:
        return outcome
    message = f"the controller did not pass the independent check: {'; '.join(faults)}"
    return Outcome(Status.FAILED, message, outcome.history)


def _proved(outcome: Outcome, part: LocalProblem, comm: Communicator) -> Outcome:
    """An infeasible outcome with its accepted certificate, or a failure if it has none."""
    refusal, fault = outcome.refusal, "it has no certificate"
    assert refusal is not None
    if refusal.by_library:  # its message says whose word it is
        return outcome
    if refusal.proof is not None:
        with comm.phase("verify"):
            found = check_proof(part, refusal.proof, comm)
        if found.fault is None:
            return replace(outcome, proof=refusal.proof, proof_cover=found.cover)
        fault = found.fault
    message = f"The solver found no controller, but that none exists is not proved: {fault}."
    refusal = replace(refusal, proved=False, proof=None)
    return Outcome(Status.FAILED, message, outcome.history, refusal=refusal)
