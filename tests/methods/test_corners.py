"""Plants and settings on which a quantity that is usually positive is zero, or nearly so."""

import numpy as np
import pytest

import dphi_mpi as dphi
from benchmarks.central import CentralModel, d_step
from dphi_mpi.plants.rings import ring
from dphi_mpi.problem.arrays import sparse
from tests.against_central import plants
from tests.against_central.runs import outcome_of, solved

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("criterion", ["nu", "linf"])
def test_a_hub_gets_its_best_margin_with_a_proof(criterion):
    design = solved(plants.problem(plants.star(16), criterion, horizon=3), "best-margin")
    assert design.beta <= 1.001 * design.beta_lower_bound


def test_a_bound_that_the_first_tap_sets_is_proved():
    given = {"Hx": sparse([[1, 1], [0, 0]]), "Hu": sparse((2, 1))}
    plant = plants.dynamics([[0, 0], [2, 0]], [[0], [1]])
    design = solved(plants.problem(plant, "linf", given, horizon=4), "best-margin")
    assert design.beta_lower_bound == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("criterion", ["nu", "linf"])
def test_a_bound_that_takes_huge_inputs_is_not_denied(criterion):
    plant = plants.dynamics(np.diag([2, 2], -1), np.diag([1, 1e-7, 1e-7]))
    problem = plants.problem(plant, criterion, horizon=4, uncertainty={"input": 0})
    assert outcome_of(problem, "fixed-scaling", beta_max=1.5).status != "infeasible"


@pytest.mark.parametrize("method", ["minimize", "randomize", "best-margin"])
def test_a_loop_that_delta_cannot_see_has_a_beta_of_zero(method):
    problem = plants.problem(plants.dynamics(np.zeros((3, 3))), uncertainty={"state": 0})
    assert solved(problem, method).beta == 0


@pytest.mark.parametrize("criterion", ["linf", "l1"])
def test_a_least_beta_of_zero_is_approached_and_passes_the_check(criterion):
    given = {"Ew": sparse(np.diag([1, 0, 1, 0, -1]))}
    problem = plants.problem(plants.chain(5), criterion, given, horizon=3)
    assert outcome_of(problem, "best-margin").design.beta < 1e-4


@pytest.mark.parametrize("method", ["best-margin", "best-cost", "robust-performance"])
def test_a_cost_of_zero_needs_no_descent(method):
    sections = {"performance": {"disturbance": 0}, "uncertainty": {"size": 0.1}}
    problem = plants.problem(plants.chain(5), "l1", horizon=3, **sections)
    assert solved(problem, method, beta_max=3.0).cost == 0


@pytest.mark.parametrize("method", ["nominal", "fixed-scaling"])
def test_one_iteration_is_enough_for_a_method_with_one_step(method):
    outcome = outcome_of(plants.problem(plants.chain(3)), method, beta_max=9.0, max_iterations=1)
    assert outcome.status == "solved"


def test_the_cost_falls_as_the_target_moves_away_from_the_best_margin():
    problem = plants.problem(ring(10, 420, 3), "linf", horizon=30, performance={"input": 50})
    targets = (4.05, 4.055, 4.06, 4.065, 4.1)
    costs = [solved(problem, "best-cost", beta_max=target).cost for target in targets]
    assert (np.diff(costs) < 0).all()
    assert costs[2] < 1.05 * costs[-1]  # a descent that sticks to the wall ends 25% above


def test_consensus_finds_the_best_scaling_of_a_long_cycle():
    gains = np.random.default_rng(0).uniform(1, 4, 30)
    problem = plants.problem(plants.dynamics(np.roll(np.diag(gains), 1, axis=0)))
    _, best = d_step(CentralModel(problem).phi_step().magnitude, "nu")
    assert solved(problem, "nominal").beta == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("criterion", ["nu", "linf"])
def test_the_best_margin_does_not_depend_on_a_huge_penalty(criterion):
    settings = {"horizon": 8, "hops": 2, "criterion": criterion, "Hu": 1, "method": "best-margin"}
    usual, huge = (dphi.synthesize(dphi.Plant.ring(), **settings, Qu=Qu) for Qu in (1, 1e12))
    assert huge.status == "solved", huge.message
    assert huge.beta == pytest.approx(usual.beta, rel=1e-3)
