import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from dphi_mpi.containment.closed_loop import closed_loop
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.model import Dynamics, Problem
from dphi_mpi.report import perron
from dphi_mpi.report.impulse_map import impulse_map
from dphi_mpi.report.node_weights import path_weights, scaled_magnitude
from dphi_mpi.report.reference import reference
from tests.control.leaky import half_actuated, leaky
from tests.control.loops import FEEDBACKS, chain, paper_ring, solved


def closed(loop):
    return closed_loop(*loop.on(Communicator()), Communicator())


def scaled_of(loop):
    return scaled_magnitude(closed(loop).magnitude(), loop.scaling)


@pytest.mark.parametrize(("criterion", "beta"), [("nu", 3.3973), ("l1", 9.7700)])
def test_the_lqr_of_the_papers_ring(criterion, beta):
    found = reference(paper_ring(criterion).problem)
    assert (found.cost, found.beta) == pytest.approx((950.919, beta), rel=2e-5)


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_the_reference_is_the_limit_of_a_long_horizon_without_locality(feedback):
    loop = chain(feedback, nodes=3, horizon=40, noise=0 if feedback == "state" else 0.3)
    found = reference(loop.problem)
    assert (found.cost, found.beta) == pytest.approx((loop.cost, loop.beta), rel=1e-4)


def test_an_observer_is_set_against_the_predictor_that_it_tends_to():
    problem = half_actuated("output", nodes=4).problem
    plant = Dynamics(*(problem.matrices[name] for name in "ABC"), problem.node_of["x"])
    uncertainty = {"criterion": "l1", "input": 0.5, "noise": 0.3}
    loop = leaky(plant, hops=4, horizon=40, feedback="output", uncertainty=uncertainty)
    name, cost, beta = reference(loop.problem)
    assert name == "predictor LQG"
    assert (cost, beta) == pytest.approx((loop.cost, loop.radius), rel=1e-6)


def test_a_plant_that_cannot_be_stabilised_has_no_reference():
    a, b = sparse(np.diag([2.0, 2.0])), sparse([[1.0], [0.0]])
    plant = Dynamics(a, b, sparse(np.eye(2)), np.arange(2))
    assert reference(Problem.build(plant, paper_ring().problem.settings)) is None


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_the_magnitude_is_the_central_models(feedback, coupled):
    loop = chain(feedback, coupled=coupled)
    expected = loop.scaling[:, None] * loop.magnitude / loop.scaling
    assert np.allclose(scaled_of(loop).toarray(), expected)


def test_the_l1_weights_are_the_sensitivities_of_the_radius():
    loop, step = paper_ring(), 1e-6
    changes = [
        abs(np.linalg.eigvals(loop.magnitude * (1 + step * unit))).max() - loop.radius
        for unit in np.eye(10)
    ]
    weights = path_weights(scaled_of(loop), "l1")
    assert np.allclose(weights, changes / max(changes), atol=0.02)


def test_the_nu_weights_mark_the_heaviest_cycle_and_not_the_largest_entry():
    magnitude = np.diag([1.0, 1, 1, 1, 1.5]) + np.diag([9.0, 0, 0, 0], 1)
    magnitude[[1, 2, 3], [2, 3, 1]] = 2
    weights = path_weights(sparse(magnitude), "nu")
    assert np.allclose(weights, [0, 1, 1, 1, 0], atol=1e-3)


def test_the_heat_map_is_the_simulated_response_along_the_chain():
    loop = chain("output")
    response, run = impulse_map(loop.problem, closed(loop), 6), loop.simulate(node=106, steps=10)
    assert response.distance.tolist() == list(range(-5, 6))
    expected = abs(run.x).reshape(10, 12, 2).max(axis=2).T[1:]
    loose, held, effort = response.panels.values()
    assert np.allclose(held, expected, atol=1e-7)
    assert np.allclose(effort, abs(run.u).T[1:], atol=1e-7)
    assert loose[1:-1, -1].min() > 1e-3


def test_the_heat_map_of_a_hub_counts_hops_outwards():
    a = 0.5 * np.eye(5)
    a[0, 1:] = a[1:, 0] = 0.3
    plant = Dynamics(sparse(a), sparse(np.eye(5)), sparse(np.eye(5)), np.arange(5))
    loop = solved(plant, horizon=3, locality={"hops": 1}, uncertainty={"criterion": "nu"})
    response = impulse_map(loop.problem, closed(loop), 2)
    assert response.distance.tolist() == [0, 1, 2]
    assert response.panels["State, with this controller"].any(axis=1).tolist() == [1, 1, 0]


def zones(count, up, down, own=1.0):
    return sparse(sp.diags_array([down, own, up], offsets=[-1, 0, 1], shape=(count, count)))


@pytest.mark.parametrize(("count", "up"), [(200, 0.3), (200, 0.6), (20_000, 0.3)])
def test_the_middle_of_a_chain_of_like_zones_limits_the_l1_margin(count, up):
    expected = np.sin(np.pi * np.arange(1, count + 1) / (count + 1)) ** 2
    weights = path_weights(zones(count, up, 0.3), "l1")
    assert np.allclose(weights, expected / expected.max(), atol=1e-4)


def test_one_zone_that_is_a_little_worse_stands_out_on_a_long_chain():
    own = np.ones(20_000)
    own[777] = 1.01
    for criterion in ("nu", "l1"):
        weights = path_weights(zones(len(own), 0.9, 0.9, own), criterion)
        assert weights.argmax() == 777
        assert weights[2000:].max() < 1e-3


def test_two_equally_heavy_cycles_do_not_mark_the_path_between_them():
    weights = path_weights(zones(7, 1.0, 0.25, [1.0, 0, 0, 0, 0, 0, 1]), "nu")
    assert np.allclose(weights, 0.25 ** np.array([0, 1, 2, 3, 2, 1, 0]))


@pytest.mark.parametrize("seed", range(20))
def test_the_weights_of_a_random_graph_are_those_of_dense_methods(seed):
    draw = np.random.default_rng(seed)
    matrix = draw.lognormal(size=(30, 30)) * (draw.random((30, 30)) < 0.07)
    values, left, right = scipy.linalg.eig(matrix, left=True)
    products = abs(left * right)[:, values.real.argmax()]
    assert np.allclose(path_weights(sparse(matrix), "l1"), products / products.max(), atol=1e-5)

    def times(one, other):
        return (one[:, :, None] * other).max(axis=1)

    powers = list(itertools.accumulate([matrix] * 30, times))
    beta = max(power.diagonal().max() ** (1 / n) for n, power in enumerate(powers, 1))
    paths = np.max([power / beta**n for n, power in enumerate(powers, 1)], axis=0)
    heaviest = paths.diagonal().argmax()
    assert np.allclose(path_weights(sparse(matrix), "nu"), paths[heaviest] * paths[:, heaviest])


def test_a_graph_that_is_too_dense_to_factorise_gets_the_same_weights(monkeypatch):
    draw = np.random.default_rng(0)
    matrix = sparse(sp.random_array((1200, 1200), density=0.003, rng=draw) + 0.1 * sp.eye(1200))
    expected = path_weights(matrix, "l1")
    monkeypatch.setattr(perron, "_MOST_OPERATIONS", 0)
    assert expected.any()
    assert np.allclose(path_weights(matrix, "l1"), expected, atol=1e-5)


def test_weights_that_do_not_converge_are_not_shown(monkeypatch):
    monkeypatch.setattr(perron, "_ITERATIONS", 1)
    assert not path_weights(zones(200, 0.3, 0.3), "l1").any()
