"""On a large plant, the report's M comes from the windows of the proof."""

import numpy as np
import pytest

import dphi_mpi
from dphi_mpi.containment import approximate_loop
from dphi_mpi.containment.closed_loop import closed_loop
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.report.page import read_analysis
from dphi_mpi.report.window_magnitude import window_magnitude
from dphi_mpi.results.store import read_controller
from tests.control.leaky import half_actuated
from tests.control.loops import FEEDBACKS


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_the_windows_give_nearly_the_true_magnitude(feedback, coupled, monkeypatch, tmp_path):
    problem = half_actuated(feedback, coupled=coupled).problem
    a, b, c, reads, enters = (problem.matrices[name] for name in ("A", "B", "C", "Hx", "Ew"))
    dphi_mpi.synthesize(
        dphi_mpi.Plant(a, b, c, state_node=problem.node_of["x"]),
        feedback=feedback,
        horizon=5,
        hops=1,
        containment="approximate",
        criterion="l1",
        method="nominal",
        Hx=reads,
        Ew=-2 * enters,
    ).save(tmp_path)
    _, part, design = read_controller(tmp_path, Communicator())
    true = closed_loop(part, design, Communicator()).magnitude().toarray()
    assert not np.allclose(true, true.T, atol=0.02 * true.max())
    assert np.allclose(window_magnitude(part, design).toarray(), true, atol=0.005 * true.max())

    weights = read_analysis(tmp_path).node_weights.weight
    monkeypatch.setattr(approximate_loop, "QUICK_WORK", 0)
    assert closed_loop(part, design, Communicator()).magnitude() is None
    assert np.allclose(read_analysis(tmp_path).node_weights.weight, weights, atol=0.02)
