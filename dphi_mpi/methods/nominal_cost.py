"""The nominal cost of a problem by itself: no D step, no check and no controller to keep."""

from __future__ import annotations

import math

from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.steps import Steps
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.design import Observer
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.refusal import Refusal


def nominal_cost(
    part: LocalProblem, comm: Communicator, observer: Observer, enough: float, brief: bool
) -> float:
    """The cost that the method `nominal` gives; infinite if it finds no controller. Collective.

    Under approximate containment it is an estimate: little work is done on a cost that is close to
    `enough`, and, if `brief`, on a loop that is hard to prove stable.
    """
    if part.problem.settings.approximate:
        approximate = ApproximateSteps(part, comm, observer)
        if brief:
            approximate.containment.be_brief()
        response = approximate.nominal(enough)
    else:
        steps = Steps(part, comm, observer)
        response = steps.phi_step.solve(steps.layout.identity(), math.inf)
    return math.inf if isinstance(response, Refusal) else response.cost
