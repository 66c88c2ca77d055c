"""`minimize`: Algorithm 1 of the paper, in which the D step minimises β."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from dphi_mpi.methods.iterate import Ending, Iterate, Iterates, Resume
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.refusal import Refusal

if TYPE_CHECKING:
    from dphi_mpi.methods.approximate.steps import ApproximateSteps

WITHIN_A_STEP = Ending("β is less than one step from zero.")


def run(steps: Steps | ApproximateSteps, resume: Resume | None = None) -> Iterates:
    """Ask each Φ step for `beta_step` less than the last β, until no controller meets that."""
    phi_step, d_step, step = steps.phi_step, steps.d_step, steps.settings.algorithm.beta_step
    scaling, bound = steps.layout.identity(), math.inf
    if resume is not None:
        scaling, bound = resume.last.scaling, resume.last.beta - step
    while bound > 0:
        if isinstance(response := phi_step.solve(scaling, bound), Refusal):
            return Ending.refused(response, bound, first=math.isinf(bound))
        scaling, beta = d_step.minimize(response.magnitude, scaling, leeway=step / 10)
        yield Iterate(response, scaling, beta)
        bound = beta - step
    return WITHIN_A_STEP


run_approximate = run  # only the Φ step differs
