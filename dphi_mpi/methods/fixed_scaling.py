"""`fixed-scaling`: the least cost with ‖M‖ ≤ `beta_max`, which is the bound at D = I."""

from __future__ import annotations

from dphi_mpi.methods.approximate.searches import STALLED, first_iterate, meet_bound
from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.cheapest import cost_claim
from dphi_mpi.methods.iterate import Ending, Iterate, Iterates, Resume
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.refusal import Refusal
from dphi_mpi.problem.tolerances import BOUNDED_COST_FACTOR


def run(steps: Steps, resume: Resume | None) -> Iterates:
    """One Φ step, and no D step."""
    identity, bound = steps.layout.identity(), steps.settings.algorithm.beta_max
    assert bound is not None
    if isinstance(response := steps.phi_step.solve(identity, bound), Refusal):
        return Ending.refused(response, bound, first=True)
    yield Iterate(response, identity, steps.d_step.beta(response.magnitude, identity))
    return cost_claim(
        response, steps.settings, BOUNDED_COST_FACTOR, " that meets the bound at D = I"
    )


def run_approximate(steps: ApproximateSteps, resume: Resume | None) -> Iterates:
    """A descent at D = I, from the nominal design."""
    bound = steps.settings.algorithm.beta_max
    assert bound is not None
    if isinstance(start := (yield from first_iterate(steps, resume, fixed_scaling=True)), Ending):
        return start
    yield from meet_bound(steps, start, bound, fixed_scaling=True)
    return STALLED
