"""The nominal cost of a problem by itself: no D step, no check and no controller to keep."""

from __future__ import annotations

import math

from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.steps import Steps
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Observer
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.refusal import Refusal


def nominal_cost(part: LocalProblem, comm: Communicator, observer: Observer) -> float:
    """The cost that the method `nominal` gives; infinite if it finds no controller. Collective."""
    if part.problem.settings.approximate:
        response = ApproximateSteps(part, comm, observer).nominal()
    else:
        steps = Steps(part, comm, observer)
        response = steps.phi_step.solve(steps.layout.identity(), math.inf)
    return math.inf if isinstance(response, Refusal) else response.cost
