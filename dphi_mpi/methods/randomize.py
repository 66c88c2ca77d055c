"""`randomize`: Algorithm 2 of the paper, whose D step only looks for a scaling in a bound."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

from dphi_mpi.methods.iterate import Ending, Iterate, Iterates, Resume
from dphi_mpi.methods.minimize import WITHIN_A_STEP
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.refusal import Refusal

if TYPE_CHECKING:
    from dphi_mpi.methods.approximate.steps import ApproximateSteps


def run(steps: Steps | ApproximateSteps, resume: Resume | None) -> Iterates:
    """Tighten the bound by the controller or, failing that, by the scaling, until neither can."""
    phi_step, d_step, step = steps.phi_step, steps.d_step, steps.settings.algorithm.beta_step
    last, done = (resume.last, resume.iterations) if resume else (None, 0)
    for iteration in itertools.count(done):
        scaling, bound = (
            (last.scaling, last.beta - step) if last else (steps.layout.identity(), math.inf)
        )
        if bound <= 0:
            break
        response = phi_step.solve(scaling, bound)
        if isinstance(response, Refusal) and last:
            found = d_step.randomize(last.response.magnitude, scaling, bound, 2 * iteration)
            if found is not None:
                scaling = found.scaling
                response = phi_step.solve(scaling, bound)
        if isinstance(response, Refusal):
            return Ending.refused(response, bound, first=last is None)
        found = d_step.randomize(response.magnitude, scaling, None, 2 * iteration + 1)
        assert found is not None  # the scaling itself meets its own β
        last = Iterate(response, *found)
        yield last
    return WITHIN_A_STEP


run_approximate = run  # only the Φ step differs
