"""Lower β where the columns are coupled, and no global optimum is within reach."""

from __future__ import annotations

from dphi_mpi.d_step.step import DStep
from dphi_mpi.methods.descent import Effort, descend_cost
from dphi_mpi.methods.iterate import Ending, Followed, Iterate, Iterates
from dphi_mpi.methods.minimize import minimize
from dphi_mpi.phi_step.response import PhiStep
from dphi_mpi.problem.refusal import Refusal

_FINEST = 1e-3  # the smallest relative step that is tried
_EASING = Effort(steps=3, settled=1e-2)
LOCAL = "The columns are coupled, so this is a local optimum, and there is no lower bound."


def search_locally(phi_step: PhiStep, d_step: DStep, step: float) -> Iterates:
    """Algorithm 1, and then on with steps that shrink and grow.

    Algorithm 1 stops at a scaling that suits the last controller and leaves no room for the next.
    Moving the scaling to lower the cost leads away from that wall, as the cost is steep there.
    """
    last, first_part = None, Followed(minimize(phi_step, d_step, step))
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
