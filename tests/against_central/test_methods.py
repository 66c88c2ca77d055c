"""The outer loops against central iterations, dense formulas and brute force."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.linalg import null_space

from benchmarks.central import CentralModel, algorithm_1, d_step
from dphi_mpi.phi_step import reduction
from tests.against_central import plants
from tests.against_central.runs import changed, outcome_of, solved
from tests.results.dense import Dense

CRITERIA = ("nu", "l1", "linf")
FEEDBACK = ("state", "full-control", "output")


@pytest.mark.parametrize(("feedback", "criterion"), list(product(FEEDBACK, CRITERIA)))
@pytest.mark.parametrize("method", ["minimize", "randomize"])
def test_the_algorithms_go_as_far_as_the_central_algorithm_1(method, feedback, criterion):
    problem = plants.problem(plants.shared_inputs(4), criterion, feedback=feedback, horizon=5)
    central = list(algorithm_1(CentralModel(problem)))
    outcome = outcome_of(problem, method)
    assert outcome.status == "solved", outcome.message
    assert outcome.history[0].cost == pytest.approx(central[0].response.cost, rel=1e-6)
    assert (np.diff([step.beta for step in outcome.history]) < 0).all()
    # The path depends on which best scaling is taken, so the ends may differ by a step or two.
    assert outcome.design.beta <= central[-1].beta + 2 * problem.settings.algorithm.beta_step


def random_problem(seed, criterion, **sections):
    draw = np.random.default_rng(seed)
    nodes = int(draw.integers(3, 6))
    a = plants.signed(draw, nodes, nodes) * (draw.random((nodes, nodes)) < 0.55) * 1.5
    feedback = ("state", "full-control")[seed % 2]
    plant = plants.dynamics(a + 0.1 * np.eye(nodes))
    return plants.problem(plant, criterion, feedback=feedback, horizon=4, hops=1, **sections)


@pytest.mark.parametrize(("seed", "criterion"), list(product(range(5), CRITERIA)))
def test_no_scaling_and_controller_beat_the_lower_bound(seed, criterion):
    problem = random_problem(seed, criterion)
    design, model = solved(problem, "best-margin"), CentralModel(problem)
    assert design.beta <= design.beta_lower_bound * (1 + 1e-3)
    draw = np.random.default_rng(seed)
    for spread in (0, 0.1, 2):  # at the solver's scaling, near it, and anywhere
        scaling = design.scaling * np.exp(spread * draw.normal(size=problem.nodes))
        for _ in range(2):
            _, response = model.least_beta(scaling)
            scaling, beta = d_step(response.magnitude, criterion, start=scaling, tolerance=1e-4)
            assert beta >= design.beta_lower_bound * (1 - 1e-6)


@pytest.mark.parametrize("criterion", ["nu", "linf"])
def test_the_lower_bound_holds_with_blocks(criterion):
    problem = plants.problem(plants.masses(4), criterion, uncertainty={"blocks": "node"})
    design = solved(problem, "best-margin")
    assert design.beta <= design.beta_lower_bound * (1 + 1e-3)
    _, response = CentralModel(problem).least_beta(design.scaling)
    _, beta = d_step(response.magnitude, criterion, problem.node_of["z"])
    assert beta >= design.beta_lower_bound * (1 - 1e-6)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_best_cost_is_optimal_at_its_scaling_and_beats_algorithm_1(criterion):
    problem = plants.problem(plants.chain(), criterion, performance={"input": 50})
    model = CentralModel(problem)
    last = list(algorithm_1(model))[-1]
    design = solved(problem, "best-cost", beta_max=last.beta)
    assert design.beta <= last.beta * (1 + 1e-7)
    assert design.cost <= last.response.cost * (1 + 1e-3)
    assert design.cost == pytest.approx(model.phi_step(design.scaling, last.beta).cost, rel=1e-3)
    best = solved(problem, "best-margin").beta
    assert outcome_of(problem, "best-cost", beta_max=0.99 * best).status == "infeasible"


@pytest.mark.parametrize("kind", ["output", "channels", "blocks"])
def test_coupled_columns_get_a_local_search_without_a_bound(kind):
    plant = plants.chain(2)
    problem = {
        "output": plants.problem(
            plant, "nu", feedback="output", horizon=3, solver={"max_rounds": 400}
        ),
        "channels": plants.problem(plant, "linf", plants.coupled_matrices(plant), horizon=5),
        "blocks": plants.problem(plants.masses(2), "l1", horizon=4, uncertainty={"blocks": "node"}),
    }[kind]
    design = solved(problem, "best-margin")
    assert design.beta_lower_bound is None
    assert design.beta <= solved(problem, "minimize").beta * (1 + 1e-6)
    assert outcome_of(problem, "best-cost", beta_max=design.beta / 10).status == "target-missed"


@pytest.mark.parametrize(("feedback", "criterion"), list(product(FEEDBACK, CRITERIA[1:])))
@pytest.mark.parametrize("coupled", [False, True])
def test_worst_gain_is_that_of_a_dense_computation(feedback, criterion, coupled):
    plant = plants.shared_inputs()
    given = plants.coupled_matrices(plant) if coupled else None
    problem = plants.problem(plant, criterion, given, feedback=feedback, horizon=5)
    margin = 1 / solved(problem, "nominal").beta
    inside = changed(problem, "uncertainty", size=0.9 * margin)
    design, dense = solved(inside, "nominal"), Dense(inside)
    expected = dense.worst_gain(dense.from_pieces(design.pieces()))
    assert design.worst_gain == pytest.approx(expected, rel=1e-6)
    assert solved(changed(problem, "uncertainty", size=1.05 * margin), "nominal").worst_gain is None


def corners(dense, column):
    """Σ of P's column, and M's column, at each corner of these piecewise linear functions."""
    n, length = dense.states, len(dense.local)
    free = dense.local[:, :, column].copy()
    free[0] = False
    dynamics = np.c_[dense.named["A"], dense.named["B"]]
    equations = np.kron(np.eye(length, k=1), np.eye(n, 2 * n)) - np.kron(np.eye(length), dynamics)
    equations = equations[:, free.ravel()]
    start, moves = np.linalg.lstsq(equations, np.eye(length * n)[column])[0], null_space(equations)
    seen = np.kron(np.eye(length), np.r_[dense.left, dense.reads])[:, free.ravel()]
    found = []
    for kinks in combinations(seen[abs(seen @ moves).max(axis=1) > 1e-9], moves.shape[1]):
        if abs(np.linalg.det(kinks @ moves)) > 1e-9:
            taps = start - moves @ np.linalg.solve(kinks @ moves, kinks @ start)
            sizes = abs(seen @ taps).reshape(length, -1).sum(axis=0)
            found.append(np.r_[sizes[: 2 * n].sum(), sizes[2 * n :]])
    return np.unique(np.round(found, 12), axis=0)


@pytest.mark.parametrize("size", [0.1, 0.3, 0.6, 2])
def test_robust_performance_matches_a_search_of_every_corner(size):
    problem = plants.problem(plants.chain(3), "linf", horizon=2, hops=1, uncertainty={"size": size})
    dense = Dense(problem)
    choices = np.array(list(product(*(corners(dense, column) for column in range(3)))))
    choices = choices[abs(np.linalg.eigvals(size * choices[:, :, 1:])).max(axis=1) < 1]
    gains = np.linalg.solve(np.eye(3) - size * choices[:, :, 1:], choices[:, :, :1])
    outcome = outcome_of(problem, "robust-performance")
    assert outcome.status == ("solved" if len(choices) else "infeasible"), outcome.message
    if len(choices):
        assert outcome.design.worst_gain == pytest.approx(gains.max(axis=1).min(), rel=1e-3)


def test_a_proof_is_the_same_after_the_costate_maps_were_dropped(monkeypatch):
    problem, eliminations = plants.problem(plants.masses(), "linf"), []
    kept, real = outcome_of(problem, "best-cost", beta_max=0.5), reduction.Reduction._eliminate
    monkeypatch.setattr(reduction, "_MOST_IDLE_BYTES", 0)
    monkeypatch.setattr(
        reduction.Reduction, "_eliminate", lambda *given: eliminations.append(1) or real(*given)
    )
    dropped = outcome_of(problem, "best-cost", beta_max=0.5)
    assert (dropped.status, len(eliminations)) == ("infeasible", 2)
    assert (dropped.refusal.proof.costates.taps == kept.refusal.proof.costates.taps).all()
