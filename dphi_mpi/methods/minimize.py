"""Algorithm 1 of the paper."""

from __future__ import annotations

import math

from dphi_mpi.d_step.step import DStep
from dphi_mpi.methods.iterate import Ending, Iterate, Iterates
from dphi_mpi.phi_step.response import PhiStep
from dphi_mpi.problem.refusal import Refusal

WITHIN_A_STEP = Ending("β is less than one step from zero.")


def minimize(
    phi_step: PhiStep, d_step: DStep, step: float, last: Iterate | None = None
) -> Iterates:
    """Tighten the bound until no controller meets it. Goes on from `last`, if given."""
    scaling, bound = (
        (last.scaling, last.beta - step) if last else (d_step.layout.identity(), math.inf)
    )
    while bound > 0:
        if isinstance(response := phi_step.solve(scaling, bound), Refusal):
            return Ending.of(response, bound, first=math.isinf(bound))
        scaling, beta = d_step.minimize(response.magnitude, scaling, leeway=step / 10)
        yield Iterate(response, scaling, beta)
        bound = beta - step
    return WITHIN_A_STEP
