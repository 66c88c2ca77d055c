"""`nominal`: the least cost with no bound on β, and the β of that controller's best scaling."""

from __future__ import annotations

import math

from dphi_mpi.methods.approximate.searches import first_iterate
from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.cheapest import cost_claim
from dphi_mpi.methods.iterate import Ending, Iterate, Iterates, Resume
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.refusal import Refusal
from dphi_mpi.problem.tolerances import UNBOUNDED_COST_FACTOR


def run(steps: Steps, resume: Resume | None) -> Iterates:
    """One Φ step with no bound, and one minimising D step."""
    identity = steps.layout.identity()
    if isinstance(response := steps.phi_step.solve(identity, math.inf), Refusal):
        return Ending.refused(response, math.inf, first=True)
    yield Iterate(response, *steps.d_step.minimize(response.magnitude, identity))
    return cost_claim(response, steps.settings, UNBOUNDED_COST_FACTOR)


def run_approximate(steps: ApproximateSteps, resume: Resume | None) -> Iterates:
    """The Riccati design, its proof, and one minimising D step."""
    start = yield from first_iterate(steps, resume)
    return start if isinstance(start, Ending) else Ending("This design is proved stable.")
