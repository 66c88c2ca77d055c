"""A weight's round-off is judged by the precision that it came in."""

import numpy as np
import pytest
import scipy.sparse as sp

import dphi_mpi as dphi
from dphi_mpi.problem.checks import checked_problem
from tests.against_central import plants


def checked(weight):
    plant = plants.chain(weight.shape[0])
    problem = checked_problem(plant, plants.problem(plant).settings, {"Qx": weight})
    return problem.matrices["Qx"].toarray()


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("size", [3, 30])
def test_a_singular_weight_in_single_precision_is_made_semidefinite(size, form):
    draw = np.random.default_rng(0)
    for _ in range(5):
        factor = (draw.normal(size=(2, size)) * np.logspace(-1, 1, size)).astype(np.float32)
        weight = (factor.T * np.float32([0.3, 0.7])) @ factor  # not exactly symmetric
        scale = np.sqrt(np.outer(*[weight.diagonal().astype(float)] * 2))
        found = checked(form(weight))
        assert np.linalg.eigvalsh(found / scale)[0] > -1e-9
        assert abs((found - weight) / scale).max() < 2e-6


def test_the_cost_is_that_of_double_precision():
    plant, row = dphi.Plant(plants.band(3, 0), np.eye(3)), np.array([[1, 0.3, 0.7]])
    double, single = (
        dphi.synthesize(plant, horizon=10, hops=2, criterion="nu", method="nominal", Qx=weight).cost
        for weight in (row.T @ row, (row.T @ row).astype(np.float32))
    )
    assert single == pytest.approx(double, rel=1e-6)


@pytest.mark.parametrize(("dtype", "excess"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_more_than_round_off_is_refused(dtype, excess):
    with pytest.raises(dphi.InputError, match="not positive semidefinite"):
        checked(np.array([[1, 1 + excess], [1 + excess, 1]], dtype))
    with pytest.raises(dphi.InputError, match="not symmetric"):
        checked(np.array([[1, 0.5 + excess], [0.5, 1]], dtype))
