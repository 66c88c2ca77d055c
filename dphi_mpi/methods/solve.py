"""Run the method that the settings name, and decide what it has achieved."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dphi_mpi.methods.iterate import Ending, Iterate, Iterates
from dphi_mpi.methods.minimize import minimize
from dphi_mpi.methods.randomize import randomize
from dphi_mpi.methods.single import fixed_scaling, nominal
from dphi_mpi.methods.steps import Steps
from dphi_mpi.methods.targets import Targets
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Observer, Outcome, Progress, Step
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.status import Status

_SINGLE = ("nominal", "fixed-scaling")
_RESUMABLE = ("minimize", "randomize")  # the others start again, and come to the same end


def solve(
    part: LocalProblem,
    comm: Communicator,
    observer: Observer,
    resume: Progress | None = None,
    extension: Any = None,
) -> Outcome:
    """Collective. `extension` adds a user's constraints and costs to the cvxpy back end."""
    algorithm = part.problem.settings.algorithm
    with comm.phase("set-up"):
        steps = Steps(part, comm, observer, extension)
        progress = resume if algorithm.method in _RESUMABLE else None
        iterates = _start(steps, progress)
    targets, bound = Targets(algorithm), None
    while True:
        history = progress.history if progress else ()
        if progress and targets.reached(progress.best):
            ending = Ending("The target is met.")
            break
        if len(history) >= algorithm.max_iterations and algorithm.method not in _SINGLE:
            ending = Ending(f"Stopped at algorithm.max_iterations = {len(history)}.", Status.FAILED)
            break
        try:
            with comm.phase("phi_step"):  # the D steps inside book their own time
                iterate = next(iterates)
        except StopIteration as stop:
            ending = stop.value
            break
        best = latest = steps.design(iterate)
        if progress and not targets.prefer(latest, progress.best, iterate.final):
            best = progress.best
        if (bound := iterate.lower_bound or bound) is not None:
            proved = replace(best, beta_lower_bound=bound.beta, certificate=bound.certificate)
            best, latest = proved, proved if best is latest else latest
        progress = Progress((*history, Step(latest.beta, latest.cost)), latest, best)
        observer.iterated(progress)
        del iterate, best, latest  # only `progress` may keep taps alive through the next step
    status, message = ending.status, ending.reason
    if status == Status.INFEASIBLE:
        return Outcome(status, message, history)
    if progress is None:
        return Outcome(Status.FAILED, message)
    if status == Status.SOLVED and (missed := targets.missed(progress.best)):
        status, message = Status.TARGET_MISSED, f"Short of {' and '.join(missed)}. {message}"
    return Outcome(status, message, history, progress.best, bound.nodes if bound else [])


def _start(steps: Steps, resume: Progress | None) -> Iterates:
    algorithm, phi_step, d_step = steps.settings.algorithm, steps.phi_step, steps.d_step
    last: Iterate | None = steps.iterate(resume.latest) if resume else None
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
        case "best-margin":
            from dphi_mpi.methods.best_margin import best_margin

            return best_margin(steps)
        case "best-cost":
            from dphi_mpi.methods.best_cost import best_cost

            assert algorithm.beta_max is not None
            return best_cost(steps, algorithm.beta_max)
        case "robust-performance":
            from dphi_mpi.methods.robust_performance import robust_performance

            return robust_performance(steps)
