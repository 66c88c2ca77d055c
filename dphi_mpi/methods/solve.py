"""Run the method that the settings name, and decide what it has achieved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

from dphi_mpi.methods.bookmarks import Bookmarks
from dphi_mpi.methods.codec import DesignCodec
from dphi_mpi.methods.iterate import Ending, Iterate, Iterates, LowerBound, Resume
from dphi_mpi.methods.steps import Steps
from dphi_mpi.methods.targets import Targets
from dphi_mpi.methods.tracker import Tracker
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Bookmark, Observer, Outcome, Progress
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import Status


def solve(
    part: LocalProblem,
    comm: Communicator,
    observer: Observer,
    resume: Progress | None = None,
    extension: Any = None,
    bookmarked: Callable[[Progress], None] | None = None,
) -> Outcome:
    """Take a method's iterates until it ends or meets its target, and keep the best. Collective.

    `extension` adds a user's constraints and costs to the cvxpy back end. `bookmarked` is told the
    progress whenever the method sets a bookmark.
    """
    algorithm = part.problem.settings.algorithm
    resume = resume if resume and _can_resume(part, resume) else None
    with comm.phase("set-up"):
        codec, bookmarks, iterates = _start(part, comm, observer, resume, extension)
    tracker = Tracker(algorithm, bookmarks, resume)
    if bookmarked is not None:

        def listener(point: Iterate, bookmark: Bookmark) -> None:
            if progress := tracker.mark(codec.design(point), bookmark):
                bookmarked(progress)

        bookmarks.listener = listener
    while True:
        if tracker.progress and tracker.targets.reached(tracker.progress.best):
            ending = Ending("The target is met.")
            break
        done = len(tracker.history)
        if done >= algorithm.max_iterations and not algorithm.entry.single_step:
            ending = Ending(f"Stopped at algorithm.max_iterations = {done}.", Status.FAILED)
            break
        try:
            with comm.phase("phi_step"):  # the D steps inside book their own time
                iterate = next(iterates)
        except StopIteration as stop:
            ending = stop.value
            break
        observer.iterated(tracker.add(iterate, codec.design(iterate)))
        del iterate  # only the tracker may keep taps alive through the next step
    bookmarks.listener = None  # it refers to the steps, whose memory the check that follows needs
    outcome = _outcome(ending, tracker.progress, tracker.targets, tracker.bound)
    return replace(outcome, frontier=tracker.progress.points if tracker.progress else ())


def _can_resume(part: LocalProblem, progress: Progress) -> bool:
    """Whether a checkpoint says enough. Otherwise the method starts again."""
    settings = part.problem.settings
    return settings.approximate or settings.algorithm.entry.resumes or bool(progress.bookmark)


def _start(
    part: LocalProblem,
    comm: Communicator,
    observer: Observer,
    progress: Progress | None,
    extension: Any,
) -> tuple[DesignCodec, Bookmarks, Iterates]:
    """Set up the steps for the problem's containment, and start the method on them."""
    settings = part.problem.settings
    method = import_module(f"{__package__}.{settings.algorithm.entry.module}")
    steps: Any
    if settings.approximate:
        from dphi_mpi.methods.approximate.steps import ApproximateSteps

        steps, run = ApproximateSteps(part, comm, observer), method.run_approximate
    else:
        steps, run = Steps(part, comm, observer, extension), method.run
    codec = DesignCodec(steps)
    if progress is None:
        iterates = run(steps, None)
        if settings.algorithm.cost_slack is not None and not settings.approximate:
            from dphi_mpi.methods.nominal import after_nominal

            iterates = after_nominal(steps, iterates)  # the slack refers to the first cost
        return codec, steps.bookmarks, iterates
    last, history = codec.iterate(progress.latest), progress.history
    if progress.bookmark is not None:
        steps.bookmarks.resume_from(last, progress.bookmark)
    best = partial(codec.iterate, progress.best)
    return codec, steps.bookmarks, run(steps, Resume(last, len(history), history[0].cost, best))


def _outcome(
    ending: Ending, progress: Progress | None, targets: Targets, bound: LowerBound | None
) -> Outcome:
    """The status that a loop has earned: `solved` takes a controller that meets every target."""
    status, message, refusal = ending.status, ending.reason, ending.refusal
    if status == Status.INFEASIBLE:
        return Outcome(status, message, progress.history if progress else (), refusal=refusal)
    if progress is None:
        return Outcome(Status.FAILED, message, refusal=refusal)
    if status == Status.SOLVED and (missed := targets.missed(progress.best)):
        status, message = Status.TARGET_MISSED, f"Short of {' and '.join(missed)}. {message}"
    nodes, refusal = bound.nodes if bound else [], None if status == Status.SOLVED else refusal
    outcome = Outcome(status, message, progress.history, progress.best, nodes, refusal)
    return replace(outcome, cost_lower_bound=ending.cost_lower_bound)
