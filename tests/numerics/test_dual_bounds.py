"""A controller is called the cheapest only if a true lower bound on the cost shows it."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.central import CentralModel
from dphi_mpi.methods.cheapest import cost_claim
from dphi_mpi.methods.steps import Steps
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from tests.against_central import plants
from tests.against_central.runs import Silent, active_bound, changed, outcome_of

CHAIN = plants.chain(5)
PENALTIES = {name: plants.coupled_matrices(CHAIN)[name] for name in ("Qx", "Qu")}
PROBLEMS = {
    "kernel": plants.problem(CHAIN, "nu", horizon=4),
    "matrix weights": plants.problem(CHAIN, "linf", PENALTIES, horizon=4),
    "osqp": plants.problem(CHAIN, "linf", horizon=4, solver={"backend": "osqp"}),
    "cvxpy": plants.problem(CHAIN, "nu", horizon=4, solver={"backend": "cvxpy"}),
    "admm": plants.problem(CHAIN, "l1", horizon=4),
    "output": plants.problem(CHAIN, "linf", PENALTIES, horizon=4, feedback="output"),
}


def phi_step(problem, bound):
    comm = Communicator()
    part = distribute(changed(problem, "algorithm", method="nominal"), comm)
    steps = Steps(part, comm, Silent())
    return steps.phi_step.solve(steps.layout.identity(), bound)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_dual_bound_is_just_below_the_central_optimum(name):
    model = CentralModel(PROBLEMS[name])
    for bound in (math.inf, active_bound(model)[0]):
        optimum = model.phi_step(bound=bound).cost
        least = phi_step(PROBLEMS[name], bound).least_cost
        assert optimum * (1 - 1e-4) <= least <= optimum * (1 + 1e-7)


@pytest.mark.parametrize("backend", ["osqp", "cvxpy"])
def test_a_library_back_end_gives_the_least_cost_with_very_weak_inputs(backend):
    plant = plants.dynamics(plants.band(5, 0), 1e-7 * np.eye(5))
    ours = outcome_of(plants.problem(plant), "nominal")
    theirs = outcome_of(plants.problem(plant, solver={"backend": backend}), "nominal")
    assert theirs.design.cost == pytest.approx(ours.cost_lower_bound, rel=1e-6)


def test_the_claim_follows_the_bound():
    problem = PROBLEMS["kernel"]
    response = phi_step(problem, math.inf)

    def claim(least):
        return cost_claim(replace(response, least_cost=least), problem.settings, 1)

    assert "cheapest" in claim(response.least_cost).reason
    loose, none = claim(response.cost / 1.02), claim(None)
    assert "at most 2.1% dearer" in loose.reason
    assert loose.cost_lower_bound == response.cost / 1.02
    assert "cheapest" not in loose.reason + none.reason
    assert none.cost_lower_bound is None
