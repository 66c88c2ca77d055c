"""Which iterate a run returns, and with what status."""

import pytest

from tests.against_central import plants
from tests.against_central.runs import outcome_of, solved

PROBLEM = plants.problem(plants.chain(), "linf", horizon=5, algorithm={"beta_step": 0.02})


@pytest.fixture(scope="module")
def path():
    """Algorithm 1 run to its end: β falls, and the cost rises."""
    history = outcome_of(PROBLEM, "minimize").history
    assert len(history) > 5
    return history


def ending(**algorithm):
    outcome = outcome_of(PROBLEM, "minimize", **algorithm)
    return outcome.status, (outcome.design.beta, outcome.design.cost), len(outcome.history)


def test_beta_max_stops_at_the_first_iterate_within_it(path):
    assert ending(beta_max=path[2].beta + 1e-3) == ("solved", path[2], 3)
    assert ending(beta_max=path[-1].beta / 2) == ("target-missed", path[-1], len(path))


def test_cost_max_gives_the_least_beta_that_it_pays_for(path):
    budget = (path[2].cost + path[3].cost) / 2
    affordable = min(step for step in path if step.cost <= budget)
    assert affordable != path[-1]
    assert ending(cost_max=budget)[:2] == ("solved", affordable)


def test_a_cost_max_below_the_nominal_cost_is_missed(path):
    assert ending(cost_max=path[0].cost / 2)[:2] == ("target-missed", path[0])


def test_targets_that_exclude_each_other_are_missed(path):
    status, _, _ = ending(cost_max=path[1].cost, beta_max=path[-1].beta)
    assert status == "target-missed"


def test_beta_weight_gives_the_least_weighted_sum(path):
    chord = (path[-1].cost - path[0].cost) / (path[0].beta - path[-1].beta)
    chosen = set()
    for weight in (0.0, chord, 1e9):
        best = min(path, key=lambda step: step.cost + weight * step.beta)
        assert ending(beta_weight=weight)[:2] == ("solved", best)
        chosen.add(best)
    assert len(chosen) == 3


def test_max_iterations_keeps_the_controller_but_is_no_success(path):
    assert ending(max_iterations=2) == ("failed", path[1], 2)
    assert ending(max_iterations=2, beta_max=path[1].beta) == ("solved", path[1], 2)


@pytest.mark.parametrize("norm", ["h2", "max"])
@pytest.mark.parametrize(
    ("feedback", "criterion"), [("state", "nu"), ("state", "l1"), ("output", "linf")]
)
def test_a_zero_penalty_costs_nothing(feedback, criterion, norm):
    performance = {"state": 0, "input": 0, "norm": norm}
    problem = plants.problem(
        plants.chain(4), criterion, feedback=feedback, horizon=3, performance=performance
    )
    assert solved(problem, "nominal").cost == 0
