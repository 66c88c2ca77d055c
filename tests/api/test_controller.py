import control
import numpy as np
import pytest

import dphi_mpi as dphi
from dphi_mpi.export import python_control
from tests.control.loops import FEEDBACKS, chain


@pytest.fixture
def result(tmp_path):
    return dphi.load(chain("state").save(tmp_path))


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_positive_feedback_closes_the_loop_in_python_control(feedback):
    a, b, c = (chain(feedback, nodes=4).dense(name) for name in "ABC")
    plant = dphi.Plant.from_control(control.ss(a, b, c, 0, 0.1), state_node=np.arange(8) // 2)
    result = dphi.synthesize(
        plant, feedback=feedback, horizon=6, hops=2, criterion="nu", method="nominal"
    )
    gain = result.controller().to_control()
    b, c = (
        (np.eye(8) if feedback == "full-control" else b),
        (np.eye(8) if feedback == "state" else c),
    )
    system = control.ss(a, b, c, 0, 0.1)
    closed = control.feedback(system, gain, sign=+1)
    assert closed.dt == 0.1
    start = np.arange(8.0)
    x = control.initial_response(closed, 0.1 * np.arange(20), np.r_[start, np.zeros(gain.nstates)])
    assert np.allclose(
        x.states[:8, :6].T, [tap @ start for tap in result.taps("xw")[1:]], atol=1e-6
    )
    assert abs(x.states[:8, 8:]).max() < 1e-5
    assert abs(control.feedback(system, gain).poles()).max() > 1


@pytest.mark.parametrize(
    ("system", "options", "said"),
    [
        (control.tf([1], [1, 2]), {}, "control.ss"),
        (control.ss(1, 1, 1, 0), {}, "needs one"),
        (control.ss(1, 1, 1, 0, True), {"time_step": 0.1}, "discrete time already"),
    ],
)
def test_a_system_that_is_no_discrete_plant_is_refused(system, options, said):
    with pytest.raises(dphi.InputError, match=said):
        dphi.Plant.from_control(system, **options)


def test_the_first_input_is_tap_one_and_controllers_share_no_memory(result):
    x = np.arange(24.0)
    first, second = result.controller(), result.controller()
    expected = result.taps("uw")[1] @ x
    assert np.allclose(first.step(x), expected)
    assert np.allclose(second.step(x[:, None]), expected[:, None])
    assert not np.allclose(first.step(x), expected)
    first.reset()
    assert np.allclose(first.step(list(x)), expected)


@pytest.mark.parametrize("bad", [np.ones(23), np.ones((12, 2)), np.full(24, np.nan), ["a"] * 24])
def test_a_bad_measurement_leaves_the_controller_as_it_was(result, bad):
    controller = result.controller()
    with pytest.raises(dphi.InputError, match=r"^y "):
        controller.step(bad)
    assert not controller.step(np.zeros(24)).any()


def test_what_cannot_be_given_is_explained(result, monkeypatch):
    with pytest.raises(dphi.InputError, match="has xw, uw, not 'uv'"):
        result.taps("uv")
    monkeypatch.setattr(python_control, "MOST_DENSE_STATES", 100)
    with pytest.raises(dphi.InputError, match=r"120 states.*state_space"):
        result.controller().to_control()
