"""Lower β where the columns are coupled, so that only a local optimum can be found."""

from __future__ import annotations

from dphi_mpi.methods import minimize
from dphi_mpi.methods.iterate import Ending, Followed, Iterate, Iterates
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
    last, first_part = None, Followed(minimize.run(steps))
    for last in first_part:
        yield last
    if last is None:
        return first_part.ending
    scaling, beta, start = last.scaling, last.beta, last.beta
    share = min(step / (beta or 1.0), 0.5) / 2
    while share >= _FINEST and beta > 1e-6 * start:
        bound = beta * (1 - share)
        if isinstance(response := phi_step.solve(scaling, bound, trial=True), Refusal):
            share /= 3
            continue
        yield Iterate(response, *d_step.minimize(response.magnitude, scaling))
        for eased in descend_cost(phi_step, scaling, response, bound, _EASING):
            scaling = eased.scaling
        beta, share = bound, min(1.5 * share, 0.25)
    return Ending(LOCAL)
