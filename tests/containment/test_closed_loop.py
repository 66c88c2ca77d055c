"""The closed loop of a design, and that its users take the response from nowhere else."""

import subprocess
import sys

import numpy as np
import pytest

from dphi_mpi.containment.closed_loop import closed_loop
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import sparse
from dphi_mpi.report.impulse_map import impulse_response
from dphi_mpi.report.node_weights import path_weights
from dphi_mpi.report.page import read_analysis, render
from tests.control.leaky import half_actuated
from tests.control.loops import FEEDBACKS, chain


@pytest.mark.parametrize("steps", [4, 10])
@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_the_impulse_response_is_the_simulated_one(feedback, steps):
    loop, comm = chain(feedback), Communicator()
    observed = {"x": np.array([0, 9, 12, 13]), "u": np.array([5, 6, 11])}
    response = impulse_response(loop.problem, closed_loop(*loop.on(comm), comm), 6, observed, steps)
    run = loop.simulate(node=106, steps=steps)
    assert list(response) == (["x"] if feedback == "full-control" else ["x", "u"])
    for kind, signals in response.items():
        assert signals.any()
        assert np.allclose(signals, getattr(run, kind).T[observed[kind]], atol=1e-7)


def test_the_simulator_and_the_report_follow_the_kind_of_loop(tmp_path, monkeypatch):
    monkeypatch.setattr("dphi_mpi.report.page.png", lambda _: b"")  # only the words are read
    exact = chain("state")
    assert len(exact.simulate().x) == 2 * 7
    assert "the response is zero" in render([read_analysis(exact.save(tmp_path / "exact"))])[0]

    loop = half_actuated("output")
    run = read_analysis(loop.save(tmp_path / "approximate"))
    weights = path_weights(sparse(loop.magnitude), "l1").reshape(12, 2).max(axis=1)
    assert np.allclose(run.node_weights.weight, weights, atol=1e-3)
    shown, node = run.impulse_map, run.impulse_map.node - 100
    states = shown.panels["State, with this controller"]
    response = loop.response[: states.shape[1], :24, 2 * node : 2 * node + 2].sum(axis=2)
    expected = abs(response).reshape(-1, 12, 2).max(axis=2).T
    assert np.allclose(states, expected[node + shown.distance])
    assert states.shape[1] > 4 * 5 and abs(shown.distance).max() > 1 + 3
    assert shown.outside >= states[:, 5:].max() > 0.01
    page = render([run])[0]
    assert "the response is zero" not in page
    for said in ("true closed loop", "predictor LQG", "<dd>approximate", "true β", "true cost"):
        assert said in page


def test_simulating_and_reporting_load_no_compiler():
    modules = "dphi_mpi.control.trajectory, dphi_mpi.report.page, dphi_mpi.export.formats"
    code = f"import sys, {modules}; print('dphi_mpi.kernels' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
