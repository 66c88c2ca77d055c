"""The report's responses, input peaks and loop gain, against the plant run with its controller."""

from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

from dphi_mpi.containment.closed_loop import closed_loop
from dphi_mpi.control.state_space import controller_state_space
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.report import answers, network_map, response_plots
from dphi_mpi.report import responses as module
from dphi_mpi.report.analysis import RunAnalysis
from dphi_mpi.report.frequency import loop_response
from dphi_mpi.report.node_weights import NodeWeights
from dphi_mpi.report.responses import IMPULSE, STEP, responses
from tests.control.leaky import downstream, half_actuated
from tests.control.loops import FEEDBACKS, chain

NODE = 5


def analysed(loop, node=NODE):
    part, design = loop.on(Communicator())
    return responses(loop.problem, closed_loop(part, design, Communicator()), node)


@cache
def both(feedback, exact):
    """The report's responses, the plant's A, B and C as the controller meets them, and that."""
    loop = chain(feedback) if exact else half_actuated(feedback)
    a, b, c = map(loop.dense, "ABC")
    b = np.eye(len(a)) if feedback == "full-control" else b
    c = np.eye(len(a)) if feedback == "state" else c
    matrices = controller_state_space(*loop.on(Communicator()), Communicator())
    return analysed(loop), (a, b, c), [matrix.toarray() for matrix in matrices]


def lqr(a, b):
    gain = control.dlqr(a, b, np.eye(len(a)), 2 * np.eye(b.shape[1]))[0]
    return np.zeros((0, 0)), np.zeros((0, len(a))), np.zeros((len(gain), 0)), -gain


def run(plant, controller, w, steps, lasting=False):
    """x and u from rest, with the disturbance w at step 0 or at every step."""
    (a, b, c), (ka, kb, kc, kd) = plant, controller
    x, state, samples = 0 * w, np.zeros((len(ka), *w.shape[1:])), []
    for step in range(steps):
        u = kc @ state + kd @ (c @ x)
        samples.append((x, u))
        x, state = a @ x + b @ u + w * (lasting or step == 0), ka @ state + kb @ (c @ x)
    return map(np.array, zip(*samples, strict=True))


def assert_true_of(found, traces, plant, controller):
    a, b, c = plant
    hit = np.arange(len(a)) // 2 == NODE
    for test, w in ((IMPULSE, 1.0 * hit), (STEP, b[:, found.input])):
        x, u = run(plant, controller, w, 300, lasting=test == STEP)
        for signal, true in [
            (traces.states[:, 0], x[:, found.watched[0]]),
            (traces.largest, abs(x).max(axis=1)),
            (traces.input, u[:, found.input]),
        ]:
            assert traces.padded(signal, test, 300) == pytest.approx(true, abs=1e-5)
        assert traces.peaks[:, test] == pytest.approx(abs(u).max(axis=0), abs=1e-5)
    _, u = run(plant, controller, np.eye(len(a)), 300)
    assert traces.worst == pytest.approx(abs(u).sum(axis=(0, 2)), rel=1e-4)

    loop = loop_response(found, traces)
    ka, kb, kc, kd = controller
    assert loop.frequency[-1] == pytest.approx(np.pi)
    for angle, gain in zip(loop.frequency[::120], loop.gain[::120], strict=True):
        z = np.exp(1j * angle)
        opened = (kd + kc @ np.linalg.solve(z * np.eye(len(ka)) - ka, kb)) @ c
        others = opened * (np.arange(len(opened)) != found.input)[:, None]
        x = np.linalg.solve(z * np.eye(len(a)) - a - b @ others, b[:, found.input])
        assert gain == pytest.approx(-opened[found.input] @ x, rel=1e-4)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_every_curve_is_that_of_the_true_closed_loop(feedback, exact):
    found, plant, controller = both(feedback, exact)
    assert_true_of(found, found.design, plant, controller)
    assert found.central.settled and not list(
        answers.left_out(RunAnalysis("", None, responses=found))
    )


def test_the_comparisons_are_the_lqr_and_the_open_loop():
    found, (a, b, c), _ = both("state", False)
    assert found.input in (2, 3)  # node 5 has no input, and these are at its neighbours
    assert_true_of(found, found.central, (a, b, c), lqr(a, b))
    x, _ = run((a, 0 * b, c), lqr(a, b), b[:, found.input], found.steps, lasting=True)
    assert found.uncontrolled.largest[:, STEP] == pytest.approx(abs(x).max(axis=1))


def test_an_open_loop_that_overflows_leaves_the_plots_readable():
    found = both("state", True)[0]
    with np.errstate(over="raise", invalid="raise"):
        samples = module._open_loop(1e60 * sp.eye_array(24), np.ones((24, 2)), 12)
        traces = module._recorded(samples, found.steps - 1, 24, found.watched, found.input)
        found = replace(found, uncontrolled=traces)
        response_plots.over_time(figure := Figure(), found)
    assert "leaves the plot" in answers._time_caption(found)
    limit = 2 * max(
        found.design.largest.max(), found.central.largest.max(), found.design.peaks.max()
    )
    assert all(max(map(abs, axes.get_ylim())) < limit for axes in figure.axes)


def test_the_axes_are_in_units_of_the_sample_time():
    found = both("state", True)[0]
    timed = replace(found, problem=replace(found.problem, sample_time=0.01))
    response_plots.over_time(figure := Figure(), timed)
    assert figure.axes[0].get_xlim()[1] == pytest.approx(0.01 * (found.steps - 1))
    assert loop_response(timed, timed.design).frequency[-1] == pytest.approx(100 * np.pi)


def test_what_takes_too_long_is_left_out_and_said(monkeypatch):
    def shown(loop, node=NODE):
        run = RunAnalysis("", None, responses=analysed(loop, node))
        return [figure[0] for figure in answers.figures(run)], " ".join(answers.left_out(run))

    assert "no loop passes through input 0" in shown(downstream(0.5, 0.3, 4), 0)[1]
    monkeypatch.setattr(module, "MOST_WORST_CASE_WORK", 100)
    figures, said = shown(half_actuated("state"))
    assert "loop" in figures and "worst case is left out" in said
    monkeypatch.setattr(module, "MOST_STEPS", 20)
    figures, said = shown(half_actuated("state"))
    assert figures == ["responses", "inputs"] and "followed for 20 steps" in said


def test_a_ring_is_drawn_round_and_separate_parts_apart():
    ring = sp.csr_array(np.roll(np.eye(12), 1, axis=0) + np.roll(np.eye(12), -1, axis=0))
    radius = np.hypot(*network_map.layout(ring).T)
    assert np.ptp(radius) < 0.01 * radius.mean()
    place = network_map.layout(sp.block_diag([ring, ring, [[0]]], format="csr"))
    assert (np.linalg.norm(place[:, None] - place, axis=2) + np.eye(25)).min() > 0.3


def test_of_a_large_network_the_limiting_nodes_surroundings_are_drawn(monkeypatch):
    monkeypatch.setattr(network_map, "MOST_DRAWN", 10)
    monkeypatch.setattr(network_map, "MOST_NEARBY", 5)
    problem = half_actuated("state").problem
    drawn = network_map.network_map(problem, NodeWeights(problem.labels, np.arange(12), [109]), 8)
    assert drawn.labels.tolist() == [106, 107, 108, 109, 110] and len(drawn.links) == 4
    assert drawn.labels[drawn.acts].tolist() == [106, 108, 110]
    assert drawn.labels[drawn.in_reach].tolist() == [107, 108, 109]
    assert drawn.labels[drawn.named].tolist() == [109] and drawn.weight[0] == 6
