"""Ill-conditioned plants get the cost that arithmetic in 200 digits gives."""

import numpy as np
import pytest

from dphi_mpi.phi_step import repair
from tests.against_central import plants
from tests.kernels.dense_columns import columns_of
from tests.numerics import hard_plants
from tests.numerics.hard_plants import design, least_cost

HARD = {
    "fast sampling": (*hard_plants.crane(0.004), 150),
    "long chain": (*hard_plants.heated_bar(8), 50),
    "rounded data": (*hard_plants.rounded_springs(4, 6), 20),
}


def assert_cheapest(outcome, cost):
    assert outcome.status == "solved", outcome.message
    assert outcome.design.cost == pytest.approx(cost, rel=1e-6)
    assert outcome.cost_lower_bound == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("name", HARD)
def test_a_hard_plant_gets_its_least_cost_under_state_feedback_and_full_control(name):
    a, b, horizon = HARD[name]
    cost = least_cost(a, b, horizon)
    assert_cheapest(design(a, b, horizon), cost)
    assert_cheapest(design(a.T, None, horizon, c=b.T, feedback="full-control"), cost)


@pytest.mark.parametrize("seed", range(15))
def test_an_awkward_plant_gets_its_least_cost_in_any_units(seed):
    a, b, horizon = hard_plants.drawn(seed)
    cost = least_cost(a, b, horizon)
    assert_cheapest(design(a, b, horizon), cost)
    unit = 10 ** np.random.default_rng(seed).uniform(-1, 1, len(a))
    weights = {"Qx": unit**-2, "Qw": unit**2}
    assert_cheapest(
        design(unit[:, None] * a / unit, unit[:, None] * b, horizon, None, weights), cost
    )


@pytest.mark.parametrize("criterion", ["nu", "linf"])
def test_a_hard_plant_meets_a_bound_at_a_proved_cost(criterion):
    def within(bound):
        algorithm = {"method": "fixed-scaling", "beta_max": bound}
        return design(*HARD["fast sampling"], criterion=criterion, algorithm=algorithm)

    free = within(1e9).design
    outcome = within(0.99 * free.beta)
    assert outcome.status == "solved", outcome.message
    assert outcome.design.beta == pytest.approx(0.99 * free.beta, rel=1e-5)
    assert free.cost < outcome.cost_lower_bound == pytest.approx(outcome.design.cost, rel=1e-5)


def test_a_hard_plant_gets_output_feedback_at_a_proved_cost():
    outcome = design(*HARD["rounded data"], feedback="output")
    assert_cheapest(outcome, outcome.design.cost)


def test_a_stable_mode_that_no_input_moves_is_left_to_die_out_if_it_has_the_time():
    a, b = np.array([[1.1, 1], [0, 0.5]]), np.array([[1.0], [0]])
    assert design(a, b, 10).status == "infeasible"
    assert design(a, b, 100).status == "solved"


def test_a_well_conditioned_plant_keeps_its_fast_reduction(monkeypatch):
    monkeypatch.delattr(repair, "_redo")
    for plant in (plants.chain(9), plants.masses(), plants.sparse_actuation()):
        assert columns_of(plants.problem(plant, hops=3)).unreachable is None
