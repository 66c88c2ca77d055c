"""The methods with one Φ step."""

from __future__ import annotations

import math

from dphi_mpi.d_step.step import DStep
from dphi_mpi.methods.iterate import Ending, Iterate, Iterates
from dphi_mpi.phi_step.response import PhiStep
from dphi_mpi.problem.refusal import Refusal


def nominal(phi_step: PhiStep, d_step: DStep) -> Iterates:
    """The best cost with no bound, and the β of its best scaling."""
    identity = phi_step.layout.identity()
    if isinstance(response := phi_step.solve(identity, math.inf), Refusal):
        return Ending.of(response, math.inf, first=True)
    yield Iterate(response, *d_step.minimize(response.magnitude, identity))
    return Ending("This is the cheapest local controller.")


def fixed_scaling(phi_step: PhiStep, bound: float) -> Iterates:
    """The best cost under a bound at D = I."""
    identity = phi_step.layout.identity()
    if isinstance(response := phi_step.solve(identity, bound), Refusal):
        return Ending.of(response, bound, first=True)
    yield Iterate(response, identity, phi_step.layout.norm(response.magnitude, identity))
    return Ending("This is the cheapest local controller that meets the bound at D = I.")
