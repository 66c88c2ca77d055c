"""`nominal`: the least cost with no bound on β, and the β of that controller's best scaling."""

from __future__ import annotations

import math

import numpy as np

from dphi_mpi.methods.approximate.searches import first_iterate
from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.cheapest import cost_claim
from dphi_mpi.methods.iterate import Ending, Followed, Iterate, Iterates, Resume
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.refusal import Refusal
from dphi_mpi.problem.tolerances import UNBOUNDED_COST_FACTOR


def run(steps: Steps, resume: Resume | None) -> Iterates:
    """One Φ step with no bound, and one minimising D step."""
    if isinstance(nominal := nominal_iterate(steps), Ending):
        return nominal
    yield nominal
    return cost_claim(nominal.response, steps.settings, UNBOUNDED_COST_FACTOR)


def nominal_iterate(steps: Steps, fixed_scaling: bool = False) -> Iterate | Ending:
    """The cheapest controller at its best scaling or at D = I; or why there is none."""
    identity = steps.layout.identity()
    if isinstance(response := steps.phi_step.solve(identity, math.inf), Refusal):
        return Ending.refused(response, math.inf, first=True)
    if fixed_scaling:
        return Iterate(response, identity, steps.d_step.beta(response.magnitude, identity))
    return Iterate(response, *steps.d_step.minimize(response.magnitude, identity))


def after_nominal(steps: Steps, iterates: Iterates) -> Iterates:
    """The nominal iterate, and then those of another method, unless it begins with that itself."""
    fixed_scaling = not steps.settings.algorithm.entry.starts_nominal
    if isinstance(nominal := nominal_iterate(steps, fixed_scaling), Ending):
        return nominal
    yield nominal
    first: tuple[float, ...] = nominal.beta, nominal.response.cost
    del nominal  # its taps need not outlive the next step
    for iterate in (method := Followed(iterates)):
        figures = iterate.beta, iterate.response.cost
        if not first or iterate.lower_bound or not np.allclose(figures, first, rtol=1e-5, atol=0):
            yield iterate
        first = ()
    return method.ending


def run_approximate(steps: ApproximateSteps, resume: Resume | None) -> Iterates:
    """The Riccati design, its proof, and one minimising D step."""
    start = yield from first_iterate(steps, resume)
    return start if isinstance(start, Ending) else Ending("This design is proved stable.")
