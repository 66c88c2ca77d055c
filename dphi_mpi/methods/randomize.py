"""Algorithm 2 of the paper."""

from __future__ import annotations

import itertools
import math

from dphi_mpi.d_step.step import DStep
from dphi_mpi.methods.iterate import Ending, Iterate, Iterates
from dphi_mpi.methods.minimize import WITHIN_A_STEP
from dphi_mpi.phi_step.response import PhiStep
from dphi_mpi.problem.refusal import Refusal


def randomize(
    phi_step: PhiStep, d_step: DStep, step: float, last: Iterate | None = None, done: int = 0
) -> Iterates:
    """Tighten the bound by the controller or, failing that, by the scaling, until neither can."""
    layout = phi_step.layout
    for iteration in itertools.count(done):
        scaling, bound = (last.scaling, last.beta - step) if last else (layout.identity(), math.inf)
        if bound <= 0:
            break
        response = phi_step.solve(scaling, bound)
        if isinstance(response, Refusal) and last:
            found = d_step.randomize(last.response.magnitude, scaling, bound, 2 * iteration)
            if found is not None:
                scaling = found.scaling
                response = phi_step.solve(scaling, bound)
        if isinstance(response, Refusal):
            return Ending.of(response, bound, first=last is None)
        beta = layout.norm(response.magnitude, scaling)
        found = d_step.randomize(response.magnitude, scaling, beta, 2 * iteration + 1)
        last = Iterate(response, *(found or (scaling, beta)))
        yield last
    return WITHIN_A_STEP
