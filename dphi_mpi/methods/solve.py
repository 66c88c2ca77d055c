"""Run the method that the settings name, and decide what it has achieved."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module
from typing import Any

from dphi_mpi.methods.codec import DesignCodec
from dphi_mpi.methods.iterate import Ending, Iterates, LowerBound, Resume
from dphi_mpi.methods.nominal import after_nominal
from dphi_mpi.methods.steps import Steps
from dphi_mpi.methods.targets import Targets
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Design, Observer, Outcome, Progress, Step
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import Status


def solve(
    part: LocalProblem,
    comm: Communicator,
    observer: Observer,
    resume: Progress | None = None,
    extension: Any = None,
) -> Outcome:
    """Take a method's iterates until it ends or meets its target, and keep the best. Collective.

    `extension` adds a user's constraints and costs to the cvxpy back end.
    """
    algorithm = part.problem.settings.algorithm
    progress = resume if algorithm.entry.resumes or part.problem.settings.approximate else None
    progress = None if algorithm.entry.keeps_all else progress
    points: list[Design] = []
    with comm.phase("set-up"):
        codec, iterates = _start(part, comm, observer, progress, extension)
    targets, bound = Targets(algorithm), None
    while True:
        history = progress.history if progress else ()
        targets = Targets(algorithm, history[0].cost) if history else targets
        if progress and targets.reached(progress.best):
            ending = Ending("The target is met.")
            break
        if len(history) >= algorithm.max_iterations and not algorithm.entry.single_step:
            ending = Ending(f"Stopped at algorithm.max_iterations = {len(history)}.", Status.FAILED)
            break
        try:
            with comm.phase("phi_step"):  # the D steps inside book their own time
                iterate = next(iterates)
        except StopIteration as stop:
            ending = stop.value
            break
        best = latest = codec.design(iterate)
        if progress and not targets.prefer(latest, progress.best, iterate.final):
            best = progress.best
        if (bound := iterate.lower_bound or bound) is not None:
            proved = replace(best, beta_lower_bound=bound.beta, certificate=bound.certificate)
            best, latest = proved, proved if best is latest else latest
        progress = Progress((*history, Step(latest.beta, latest.cost)), latest, best)
        points += [latest] * algorithm.entry.keeps_all
        observer.iterated(progress)
        del iterate, best, latest  # only `progress` may keep taps alive through the next step
    return replace(_outcome(ending, progress, targets, bound), frontier=tuple(points))


def _start(
    part: LocalProblem,
    comm: Communicator,
    observer: Observer,
    progress: Progress | None,
    extension: Any,
) -> tuple[DesignCodec, Iterates]:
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
    resume = progress and Resume(codec.iterate(progress.latest), len(progress.history))
    if resume and progress:
        resume = resume._replace(first_cost=progress.history[0].cost)
    elif settings.algorithm.cost_slack is not None and not settings.approximate:
        return codec, after_nominal(steps, run(steps, None))  # the slack refers to the first cost
    return codec, run(steps, resume)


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
