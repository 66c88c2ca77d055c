"""The sparse zero-order hold, against the dense matrix exponential."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

import dphi_mpi as dphi
from dphi_mpi.plants import hold
from dphi_mpi.plants.continuous import discretised
from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.checks import checked_dynamics
from dphi_mpi.problem.limits import check_size
from dphi_mpi.problem.settings import Limits
from tests.against_central import plants


def rod(size):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)).toarray()


def examples(size):
    """A and B for one unit of time, with about `size` states."""
    draw, eye, side = np.random.default_rng(0), np.eye(size), int(size**0.5)
    half, force = np.eye(size // 2), np.kron(np.eye(size // 2), [[0], [1]])
    springs = np.kron(half, [[0, 1], [0, -0.1]]) + np.kron(rod(size // 2), [[0, 0], [1e3, 0]])
    fast_actuators = np.kron(rod(size // 2), [[1, 0], [0, 0]]) + np.kron(half, [[0, 1], [0, -1e5]])
    mesh = np.kron(rod(side), np.eye(side)) + np.kron(np.eye(side), rod(side))
    return {
        "rod": (0.3 * rod(size), eye[:, ::2]),
        "long step": (20 * draw.uniform(0.1, 1, (size, 1)) * rod(size), eye[:, ::3]),
        "mesh": (0.2 * mesh, np.eye(side**2)[:, ::2]),
        "unstable": (1.5 * plants.band(size, 1), eye),
        "mixed units": (0.1 * springs, force * np.logspace(-9, 2, size // 2)),
        "stiff": (fast_actuators, 1e5 * force),
        "no dynamics": (0 * eye, np.c_[eye[:, 0], 0 * eye[:, 0]]),
    }


def exact(a, b):
    return expm(np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]]))[: len(a)]


def held(a, b, **limits):
    result = hold.zero_order_hold(sparse(a), sparse(b), Limits(**limits))
    return sp.hstack([result.a, result.b]).toarray(), result.truncation


@pytest.mark.parametrize("name", examples(4))
def test_a_small_plant_gets_the_dense_hold(name):
    a, b = examples(16)[name]
    (found, truncation), right = held(a, b), exact(a, b)
    rounding = 1e-11 if name == "stiff" else 1e-13  # of the dense exponential
    assert (abs(found - right) <= rounding * abs(right).max(axis=0)).all()
    assert truncation < 1e-23


def test_a_slow_mode_beside_a_fast_one_keeps_its_digits():
    found, _ = held(np.diag([-1e12, -0.5]), np.ones((2, 1)))
    assert found[:, :2] == pytest.approx(np.diag([0, np.exp(-0.5)]), rel=0, abs=1e-15)
    assert found[:, 2] == pytest.approx([1e-12, 2 - 2 * np.exp(-0.5)], rel=1e-14, abs=0)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
@pytest.mark.parametrize("name", examples(4))
def test_the_truncation_bounds_what_is_left_out(monkeypatch, name, tolerance):
    """The tolerance is raised, so that what is left out stands far above rounding error."""
    monkeypatch.setattr(hold, "_SMALL_PLANT_TOLERANCE", tolerance)
    monkeypatch.setattr(hold, "_BATCH", 1000)
    a, b = examples(100)[name]
    found, truncation = held(a, b)
    missing = abs(found - exact(a, b))
    left_out = max(missing.sum(axis=0).max(), missing.sum(axis=1).max())
    assert left_out <= truncation + 1e-15
    assert truncation <= min(tolerance, 10 * left_out + tolerance / 2)


def test_a_large_plant_stays_sparse():
    a, b = examples(300)["rod"]
    found, truncation = held(a, b)
    assert abs(found - exact(a, b)).sum(axis=1).max() <= truncation + 1e-15 < 1e-12
    long = sp.diags_array([0.3, -0.6, 0.3], offsets=[-1, 0, 1], shape=(20_000, 20_000))
    plant = dphi.Plant(long, sp.eye_array(20_000), time_step=1, discretise="hold")
    assert np.diff(plant.A.indptr).max() == np.count_nonzero(found[150, :300]) < 30
    assert "exact zero-order hold" in plant.notes[0]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"time_step": 500, "limits": {"coupled": 100}}, "fills in.*raise limits.coupled"),
        ({"time_step": 500, "limits": {"array_gb": 1e-4}}, "fills in.*raise limits.array_gb"),
        ({}, "discretise: hold needs a time_step"),
    ],
)
def test_refusals(keywords, cause):
    with pytest.raises(dphi.InputError, match=cause):
        dphi.Plant(rod(300), np.eye(300), discretise="hold", **keywords)


def test_an_overflow_is_refused():
    with pytest.raises(dphi.InputError, match="reduce time_step"):
        dphi.Plant([[1.0]], [[1.0]], time_step=1e4, discretise="hold")


def test_hops_count_on_the_continuous_model_and_an_input_sits_at_its_sampled_peak():
    a = rod(5) - np.diag([50, 0, 0, 0, 0]) + 60 * np.outer(np.eye(5)[1], np.eye(5)[0])
    problem = plants.problem(discretised(checked_dynamics(a, np.eye(5)[:, :1]), 0.5, "hold"))
    assert problem.matrices["A"].nnz == 25
    assert (problem.graph.toarray() == (a != 0)).all()
    assert problem.node_of["u"].tolist() == [1]


def test_the_memory_estimate_sees_the_wider_plant():
    plant = checked_dynamics(rod(300), np.eye(300))
    euler, short, long = (
        check_size(plants.problem(discretised(plant, step, how))).shared
        for step, how in ((0.1, "euler"), (0.1, "hold"), (30, "hold"))
    )
    assert euler < short < long
    assert long - euler > 12 * discretised(plant, 30, "hold").a.nnz
