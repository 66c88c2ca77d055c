"""One Φ step, with and without a bound, against the central optimum."""

from itertools import product

import pytest

from benchmarks.central import CentralModel, d_step
from tests.against_central import plants
from tests.against_central.runs import active_bound, outcome_of, solved

CRITERIA = ("nu", "l1", "linf")
FEEDBACK = ("state", "full-control", "output")


def assert_agrees(problem):
    model, h2 = CentralModel(problem), problem.settings.performance.norm == "h2"
    nominal = solved(problem, "nominal")
    assert nominal.cost == pytest.approx(model.phi_step().cost, rel=1e-6 if h2 else 1e-3)
    bound, least = active_bound(model)
    bounded = solved(problem, "fixed-scaling", beta_max=bound)
    assert (bounded.scaling == 1).all() and bounded.beta <= bound * (1 + 1e-7)
    assert bounded.cost == pytest.approx(model.phi_step(None, bound).cost, rel=1e-4 if h2 else 1e-3)
    beyond = outcome_of(problem, "fixed-scaling", beta_max=0.97 * least)
    assert beyond.status == "infeasible", beyond.message


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("plant", ["chain", "one_way", "islands", "star", "sparse_actuation"])
def test_each_kind_of_plant(plant, criterion):
    hops = 3 if plant == "sparse_actuation" else 2
    assert_agrees(plants.problem(getattr(plants, plant)(), criterion, hops=hops))


@pytest.mark.parametrize(("feedback", "criterion"), list(product(FEEDBACK, CRITERIA)))
@pytest.mark.parametrize("plant", ["masses", "shared_inputs"])
def test_each_feedback_and_criterion_with_non_square_b_and_c(plant, feedback, criterion):
    assert_agrees(plants.problem(getattr(plants, plant)(), criterion, feedback=feedback))


@pytest.mark.parametrize(("norm", "criterion"), list(product(("l1", "linf", "max"), CRITERIA)))
def test_each_norm(norm, criterion):
    assert_agrees(plants.problem(plants.chain(), criterion, performance={"norm": norm}))


@pytest.mark.parametrize(("feedback", "norm"), list(product(FEEDBACK[1:], ("l1", "linf", "max"))))
def test_each_norm_under_the_other_feedback_kinds(feedback, norm):
    plant = plants.shared_inputs(4)
    assert_agrees(plants.problem(plant, feedback=feedback, horizon=5, performance={"norm": norm}))


@pytest.mark.parametrize(("feedback", "criterion"), list(product(FEEDBACK, CRITERIA)))
def test_matrices_that_couple_nodes(feedback, criterion):
    plant = plants.chain()
    given = plants.coupled_matrices(plant, channels=5)
    assert_agrees(plants.problem(plant, criterion, given, feedback=feedback, horizon=6))


@pytest.mark.parametrize(("norm", "criterion"), [("l1", "nu"), ("linf", "l1"), ("max", "linf")])
def test_other_norms_of_weights_that_couple_nodes(norm, criterion):
    plant = plants.chain()
    given = plants.coupled_matrices(plant)
    assert_agrees(plants.problem(plant, criterion, given, horizon=6, performance={"norm": norm}))


@pytest.mark.parametrize(
    ("feedback", "criterion"), list(zip(FEEDBACK, CRITERIA[::-1], strict=True))
)
def test_speed_and_delay(feedback, criterion):
    locality = {"hops": 4, "speed": 2, "delay": 0 if feedback == "output" else 0.5}
    assert_agrees(plants.problem(plants.chain(), criterion, feedback=feedback, locality=locality))


@pytest.mark.parametrize("feedback", FEEDBACK)
@pytest.mark.parametrize("sections", [{"hops": 0}, {"horizon": 1}, {"locality": {"speed": 0.5}}])
def test_too_little_room_is_infeasible(feedback, sections):
    problem = plants.problem(plants.sparse_actuation(), feedback=feedback, **sections)
    assert CentralModel(problem).phi_step() is None
    assert outcome_of(problem, "nominal").status == "infeasible"


D_STEPS = [("nu", "consensus"), *product(CRITERIA, ("propagation", "bisection"))]


@pytest.mark.parametrize(("criterion", "step"), D_STEPS)
@pytest.mark.parametrize("blocks", [None, "node"])
def test_each_d_step_finds_the_best_scaling(criterion, step, blocks):
    problem = plants.problem(plants.masses(), criterion, uncertainty={"blocks": blocks})
    groups = problem.node_of["z"] if blocks else None
    _, best = d_step(CentralModel(problem).phi_step().magnitude, criterion, groups)
    assert solved(problem, "nominal", d_step=step).beta == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("criterion", "step"), D_STEPS)
@pytest.mark.parametrize("plant", ["one_way", "islands"])
def test_each_d_step_on_graphs_that_are_not_connected_both_ways(criterion, step, plant):
    problem = plants.problem(getattr(plants, plant)(), criterion)
    _, best = d_step(CentralModel(problem).phi_step().magnitude, criterion)
    assert solved(problem, "nominal", d_step=step).beta == pytest.approx(best, rel=1e-3)
