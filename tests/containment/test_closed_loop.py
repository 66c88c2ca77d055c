"""The closed loop of a design, and that its users take the response from nowhere else."""

import subprocess
import sys

import numpy as np
import pytest

from dphi_mpi.containment import closed_loop as module
from dphi_mpi.containment.closed_loop import closed_loop
from dphi_mpi.containment.exact_loop import ExactLoop
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.report.page import read_analysis, render
from tests.control.loops import FEEDBACKS, chain


@pytest.mark.parametrize("steps", [4, 10])
@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_the_impulse_response_is_the_simulated_one(feedback, steps):
    loop, comm = chain(feedback), Communicator()
    observed = {"x": np.array([0, 9, 12, 13]), "u": np.array([5, 6, 11])}
    response = closed_loop(*loop.on(comm), comm).impulse_response(6, observed, steps)
    run = loop.simulate(node=106, steps=steps)
    assert list(response) == (["x"] if feedback == "full-control" else ["x", "u"])
    for kind, signals in response.items():
        assert signals.any()
        assert np.allclose(signals, getattr(run, kind).T[observed[kind]], atol=1e-7)


def test_the_simulator_and_the_report_follow_the_kind_of_loop(monkeypatch, tmp_path):
    class Longer(ExactLoop):
        confined = False

        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.duration = 25

        def magnitude(self):
            return 0 * ExactLoop(self._part, self._design, self._comm).magnitude()

        def impulse_response(self, node, observed, steps):
            return {"x": np.ones((len(observed["x"]), steps))}

    loop = chain("state")
    folder = loop.save(tmp_path / "result")
    assert len(loop.simulate().x) == 2 * 7
    assert "the response is zero" in render([read_analysis(folder)])[0]

    monkeypatch.setattr(module, "ExactLoop", Longer)
    assert len(loop.simulate().x) == 2 * 25
    run = read_analysis(folder)
    assert not run.node_weights.weight.any()
    assert (run.impulse_map.panels["State, with this controller"] == np.ones(25 + 3)).all()
    assert "the response is zero" not in render([run])[0]


def test_simulating_and_reporting_load_no_compiler():
    modules = "dphi_mpi.control.trajectory, dphi_mpi.report.page, dphi_mpi.export.formats"
    code = f"import sys, {modules}; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
