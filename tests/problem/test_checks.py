from typing import get_args

import msgspec
import numpy as np
import pytest
import scipy.sparse as sp

from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.checks import checked_dynamics, checked_problem, parse_settings
from dphi_mpi.problem.matrices import is_semidefinite
from dphi_mpi.problem.parsing import parse
from dphi_mpi.problem.settings import Algorithm, Method
from dphi_mpi.problem.status import InputError

A = np.diag([1.0, 2, 3], 1) + np.eye(4)
B = np.eye(4)[:, [1, 3]]
PLANT = checked_dynamics(A, B)


def settings(**changes):
    given = {"horizon": 5, "locality": {"hops": 1}, "uncertainty": {"criterion": "l1"}}
    for key, value in changes.items():
        given[key] = given.get(key, {}) | value if isinstance(value, dict) else value
    return parse_settings(given)


def test_values_are_read_as_their_keys_types():
    read = settings(
        horizon="030",
        feedback="Full_Control",
        locality={"hops": np.int32(2), "speed": None},
        uncertainty={"criterion": " L∞", "blocks": "None"},
        algorithm={"method": "Minimise", "beta_step": "1e-3", "max_iterations": "1e3"},
    )
    assert (read.horizon, read.feedback, read.locality.hops) == (30, "full-control", 2)
    assert (read.uncertainty.criterion, read.uncertainty.blocks) == ("linf", None)
    assert (read.algorithm.beta_step, read.algorithm.max_iterations) == (1e-3, 1000)
    assert parse_settings(msgspec.to_builtins(read)) == read


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizen": 3}, "horizen: unknown key; did you mean horizon"),
        ({"hops": 3}, "did you mean locality.hops"),
        ({"algorithm": {"beta-max": 3}}, "algorithm.beta-max: unknown key; did you mean beta_max"),
        ({"solver": {"xyz": 3}}, "the keys here are backend"),
        ({"horizon": None}, "horizon: this key is required"),
        ({"locality": None}, "locality.hops: this key is required"),
        ({"locality": 2}, "locality: expected a mapping"),
        ({"horizon": 0}, "horizon: must be at least 1, not 0"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": True}, "expected a number"),
        ({"horizon": 10**400}, "finite"),
        ({"feedback": "ouput"}, "did you mean output"),
        ({"performance": {"input": "0,5"}}, "decimal point"),
        ({"performance": {"input": float("nan")}}, "performance.input: expected a finite"),
        ({"performance": {"input": -1}}, "performance.input: a weight cannot be negative"),
        ({"performance": {"input": 1e200}}, "performance.input: .* too large"),
        ({"algorithm": {"method": "fixed-scaling"}}, "algorithm.beta_max"),
        ({"algorithm": {"method": "best-cost"}}, "algorithm.beta_max"),
        ({"algorithm": {"method": "robust-performance"}}, "uncertainty.size"),
        ({"uncertainty": {"size": 1, "criterion": "nu"}}, "uncertainty.size: .* nu"),
        ({"uncertainty": {"size": 1, "blocks": "node"}}, "uncertainty.size: .* diagonal"),
        ({"uncertainty": {"channels": "lines", "blocks": "node"}}, "joins two nodes"),
        ({"uncertainty": {"channels": "lines", "input": 1}}, "uncertainty.input: .* H and E"),
        ({"algorithm": {"d_step": "consensus"}}, "linear programme"),
        ({"algorithm": {"d_step": "bisection", "method": "randomize"}}, "d_step: bisection"),
        ({"locality": {"delay": 1}}, "needs locality.speed"),
        ({"feedback": "full-control", "uncertainty": {"input": 1}}, "no input block"),
        ({"uncertainty": {"noise": 1}}, "no measurement"),
        (
            {"algorithm": {"method": "best-cost", "beta_max": 3}, "performance": {"norm": "max"}},
            "performance.norm: best-cost",
        ),
    ],
)
def test_refused_settings(changes, message):
    with pytest.raises(InputError, match=message):
        settings(**changes)


def test_every_choice_is_taken_as_it_is_spelt():
    for method in get_args(Method):
        for d_step in ("consensus", "propagation", "bisection"):
            given = {"method": method, "d_step": d_step}
            assert parse(given, Algorithm) == Algorithm(**given)


def test_settings_beside_the_refused_ones_are_taken():
    read = settings(
        feedback="output",
        performance={"state": 0, "input": 0},
        uncertainty={"input": 1, "noise": -1},
        algorithm={"d_step": "consensus", "method": "randomize"},
    )
    matrices = checked_problem(PLANT, read).matrices
    assert (matrices["Qx"].nnz, matrices["Ev"].sum()) == (0, -4)


def test_plants_come_in_many_types():
    plant = checked_dynamics(sp.lil_matrix(A), [True, False, False, True], np.ones(4, ">f4"))
    assert (plant.b.shape, plant.c.shape) == ((4, 1), (1, 4))
    assert (checked_dynamics(A + 0j, B.astype(np.float16)).a == A).all()
    assert checked_dynamics(2, 1, 1, 7).labels.tolist() == [7]
    repeated = sp.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])))
    assert checked_dynamics(repeated, 1).a[0, 0] == 200


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ((B, B), "A is 4×2 but must be square"),
        ((A, B.T), "B is 2×4 but must have 4 rows.*transposed"),
        ((A, B, B), "C is 4×2 but must have 4 columns.*transposed"),
        ((A, np.ones((4, 0))), "B is empty"),
        ((A, None), "B is not an array of numbers"),
        (([[1, 2], [3]], B), "rows differ in length"),
        ((np.ones((4, 4, 4)), B), "3 axes"),
        ((sp.csr_array(1j * A), B), "complex"),
        ((A, B, None, [0, 1]), "vector of 4 node numbers"),
        ((A, B, None, [0, 1, 2, 0.5]), "whole numbers"),
    ],
)
def test_refused_plants(arrays, message):
    with pytest.raises(InputError, match=message):
        checked_dynamics(*arrays)


@pytest.mark.parametrize("shape", [(4,), (4, 1), (1, 4)])
def test_a_vector_is_a_diagonal(shape):
    vector = np.arange(4).reshape(shape)
    problem = checked_problem(PLANT, settings(), {"Qx": vector, "Hx": vector})
    assert (problem.matrices["Qx"] == np.diag(range(4))).all()
    assert (problem.matrices["Hx"] == np.diag(range(4))).all()


def test_a_row_and_a_column_are_one_channel():
    problem = checked_problem(PLANT, settings(), {"Hx": [[0, 0, 1, 0]], "Ew": np.ones((4, 1))})
    assert problem.node_of["z"].tolist() == [2]
    assert problem.matrices["Hu"].shape == (1, 2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"Qu": np.ones(4)}, "performance.input: Qu is 4×4 but must be 2×2"),
        ({"Qu": [1, -1]}, "negative weight -1 in row 2"),
        ({"Qu": [[1, 1], [0, 1]]}, "not symmetric in row 1, column 2"),
        ({"Qu": [[1, 2], [2, 1]]}, "not positive semidefinite"),
        ({"Qu": [[0, 1], [1, 0]]}, "not positive semidefinite"),
        ({"Hu": B.T}, "uncertainty.input: Hu is 2×4 but must be 4×2.*transposed"),
        ({"Hx": B.T}, "uncertainty.disturbance is a number"),
        ({"Hx": B.T, "Ew": np.ones((4, 3))}, "Ew is 4×3 but must be 4×2.*Hx has 2 channels"),
        ({"Ev": np.ones(4)}, "no measurement"),
    ],
)
def test_refused_matrices(given, message):
    with pytest.raises(InputError, match=message):
        checked_problem(PLANT, settings(), given)


def test_lines_need_a_grid():
    with pytest.raises(InputError, match="needs a matpower plant"):
        checked_problem(PLANT, settings(uncertainty={"channels": "lines"}))


def test_semidefiniteness_of_singular_and_badly_scaled_weights():
    draw = np.random.default_rng(0)
    for _ in range(100):
        size = draw.integers(2, 12)
        factor = draw.normal(size=(size, size - 1))
        singular = factor @ factor.T
        scale = np.outer(*2 * [10 ** draw.uniform(-2, 2, size)])
        assert is_semidefinite(sparse(scale * singular))
        assert not is_semidefinite(sparse(scale * (singular - 1e-3 * np.diag(singular.diagonal()))))
