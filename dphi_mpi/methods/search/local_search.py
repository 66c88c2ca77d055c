"""Lower β where the columns are coupled, so that only a local optimum can be found."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

from dphi_mpi.methods import minimize
from dphi_mpi.methods.iterate import Ending, Followed, Iterate, Iterates, Resume
from dphi_mpi.methods.search.descent import Effort, descend_cost
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.refusal import Refusal

_FINEST = 1e-3  # the smallest relative step that is tried
_EASING = Effort(steps=3, settled=1e-2)
LOCAL = "The columns are coupled, so this is a local optimum, and there is no lower bound."


def search_locally(steps: Steps) -> Iterates:
    """Algorithm 1, and then on with steps in β that shrink when they fail and grow when they work.

    Algorithm 1 stops at a scaling that suits the last controller, and at which no better one
    exists. The cost is steep near such a scaling, so moving the scaling to lower the cost leads
    away from it.
    """
    phi_step, d_step, step = steps.phi_step, steps.d_step, steps.settings.algorithm.beta_step
    if place := steps.bookmarks.take("shrinking steps"):
        last, scaling = place.point, place.point.scaling
        beta, start, share = (place.facts[name] for name in ("beta", "start", "share"))
    else:
        if isinstance(found := (yield from _algorithm_1(steps)), Ending):
            return found
        last, scaling, beta, start = found, found.scaling, found.beta, found.beta
        share = min(step / (beta or 1.0), 0.5) / 2
    while share >= _FINEST and beta > 1e-6 * start:
        point = replace(last, scaling=scaling)
        steps.bookmarks.set("shrinking steps", point, beta=beta, start=start, share=share)
        bound = beta * (1 - share)
        if isinstance(response := phi_step.solve(scaling, bound, trial=True), Refusal):
            share /= 3
            continue
        yield (last := Iterate(response, *d_step.minimize(response.magnitude, scaling)))
        for eased in descend_cost(phi_step, scaling, response, bound, _EASING):
            scaling = eased.scaling
        beta, share = bound, min(1.5 * share, 0.25)
    return Ending(LOCAL)


def _algorithm_1(steps: Steps) -> Generator[Iterate, None, Iterate | Ending]:
    """Yield the iterates of `minimize`, and return the last, or else why there is none."""
    last = None
    if place := steps.bookmarks.take("algorithm 1"):
        yield (last := place.point)
    iterates = Followed(minimize.run(steps, Resume(last, 0) if last else None))
    for last in iterates:
        steps.bookmarks.set("algorithm 1", last)
        yield last
    return last or iterates.ending
