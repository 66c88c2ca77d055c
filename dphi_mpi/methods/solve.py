"""Run the method that the settings name, and decide what it has achieved."""

from __future__ import annotations

from typing import Any

from dphi_mpi.methods.iterate import Ending, Iterate, Iterates
from dphi_mpi.methods.minimize import minimize
from dphi_mpi.methods.randomize import randomize
from dphi_mpi.methods.single import fixed_scaling, nominal
from dphi_mpi.methods.targets import Targets
from dphi_mpi.methods.workshop import Workshop
from dphi_mpi.network.group import Network
from dphi_mpi.problem.design import Observer, Outcome, Progress, Step
from dphi_mpi.problem.part import Part
from dphi_mpi.problem.status import Status

_RESUMABLE = ("minimize", "randomize")  # the others start again, and come to the same end


def solve(
    part: Part,
    network: Network,
    observer: Observer,
    resume: Progress | None = None,
    extension: Any = None,
) -> Outcome:
    """Collective. `extension` adds a user's constraints and costs to the cvxpy back end."""
    algorithm = part.problem.settings.algorithm
    with network.phase("set-up"):
        workshop = Workshop(part, network, observer, extension)
        progress = resume if algorithm.method in _RESUMABLE else None
        iterates = _start(workshop, progress)
    targets, limiting = Targets(algorithm), []
    while True:
        history = progress.history if progress else ()
        if progress and targets.reached(progress.best):
            ending = Ending("The target is met.")
            break
        if len(history) >= algorithm.max_iterations:
            ending = Ending(
                f"Stopped at algorithm.max_iterations = {len(history)}.", complete=False
            )
            break
        try:
            iterate = next(iterates)
        except StopIteration as stop:
            ending = stop.value
            break
        latest = workshop.design(iterate)
        best = progress.best if progress and not targets.prefer(latest, progress.best) else latest
        if best is latest:
            limiting = iterate.lower_bound.nodes if iterate.lower_bound else []
        progress = Progress((*history, Step(latest.beta, latest.cost)), latest, best)
        observer.iterated(progress)
    if ending.infeasible or progress is None:
        return Outcome(
            Status.INFEASIBLE if ending.infeasible else Status.FAILED, ending.reason, history
        )
    status, message = Status.SOLVED if ending.complete else Status.FAILED, ending.reason
    if ending.complete and (missed := targets.missed(progress.best)):
        status, message = Status.TARGET_MISSED, f"Short of {' and '.join(missed)}. {message}"
    return Outcome(status, message, history, progress.best, limiting)


def _start(workshop: Workshop, resume: Progress | None) -> Iterates:
    algorithm, phi_step, d_step = workshop.settings.algorithm, workshop.phi_step, workshop.d_step
    last: Iterate | None = workshop.iterate(resume.latest) if resume else None
    match algorithm.method:
        case "nominal":
            return nominal(phi_step, d_step)
        case "fixed-scaling":
            assert algorithm.beta_max is not None
            return fixed_scaling(phi_step, algorithm.beta_max)
        case "minimize":
            return minimize(phi_step, d_step, algorithm.beta_step, last)
        case "randomize":
            done = len(resume.history) if resume else 0
            return randomize(phi_step, d_step, algorithm.beta_step, last, done)
    raise NotImplementedError
