"""The central model against the paper's figures, and against dense definitions."""

from itertools import product

import numpy as np
import pytest

from benchmarks.central import CentralModel, algorithm_1, d_step, scaled_norm
from benchmarks.tradeoff import lqr
from dphi_mpi.plants.rings import ring
from dphi_mpi.problem.arrays import sparse
from tests.against_central import plants
from tests.results.dense import Dense


def papers_ring(criterion):
    return plants.problem(ring(10, 420, 3), criterion, horizon=30, performance={"input": 50})


def test_algorithm_1_takes_the_papers_18_iterations():
    history = list(algorithm_1(CentralModel(papers_ring("nu"))))
    assert len(history) == 18
    assert history[0].response.cost == pytest.approx(1124.6507, rel=1e-6)
    assert (history[-1].beta, history[-1].response.cost) == pytest.approx((2.5440, 1186.93), 1e-4)


def test_lqr_on_the_papers_ring():
    cost, magnitude = lqr(papers_ring("l1"))
    assert (cost, d_step(sparse(magnitude), "l1")[1]) == pytest.approx((950.919, 9.7700), 1e-5)


@pytest.mark.parametrize(
    ("feedback", "criterion", "norm"),
    [("state", "nu", "h2"), ("full-control", "l1", "max"), ("output", "linf", "l1")],
)
def test_responses_are_achievable_and_their_figures_true(feedback, criterion, norm):
    plant = plants.shared_inputs()
    problem = plants.problem(
        plant,
        criterion,
        plants.coupled_matrices(plant),
        feedback=feedback,
        horizon=4,
        performance={"norm": norm},
        locality={"speed": 2},
    )
    model, dense, scaling = CentralModel(problem), Dense(problem), np.linspace(1, 2, 6)
    least, _ = model.least_beta(scaling)
    assert model.phi_step(scaling, 0.99 * least) is None
    response = model.phi_step(scaling, 1.01 * least)
    phi = dense.from_pieces([response])
    assert dense.residual(phi) < 1e-7 and not phi[~dense.local].any()
    assert least <= dense.beta(phi, scaling) <= 1.01 * least * (1 + 1e-6)
    assert dense.cost(phi) == pytest.approx(response.cost, rel=1e-9)


@pytest.mark.parametrize(("criterion", "blocks"), list(product(("nu", "l1", "linf"), (0, 1))))
def test_d_steps_match_a_grid_search(criterion, blocks):
    groups = np.array([0, 0, 1, 1]) if blocks else np.arange(2)
    magnitude = np.random.default_rng(3).uniform(0.1, 1, (len(groups),) * 2)
    magnitude[groups[:, None] < groups] *= 30
    scaling, beta = d_step(sparse(magnitude), criterion, groups)
    assert scaled_norm(sparse(magnitude), criterion, scaling) == beta
    trials = np.geomspace(1, 30, 20_001)[:, None] ** groups
    scaled = trials[:, :, None] * magnitude / trials[:, None]
    sums = {"nu": scaled.max(axis=1), "l1": scaled.sum(axis=2), "linf": scaled.sum(axis=1)}
    assert beta == pytest.approx(sums[criterion].max(axis=1).min(), rel=2e-4)
