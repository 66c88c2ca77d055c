"""Under approximate containment, all that runs a design shows the true closed loop."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import dphi_mpi
from dphi_mpi.cli.simulate import command
from dphi_mpi.containment import approximate_loop
from dphi_mpi.containment.closed_loop import closed_loop
from dphi_mpi.control.realisation import agent
from dphi_mpi.control.scenario import LONG_RUN, Scenario
from dphi_mpi.control.simulation import Simulation
from dphi_mpi.export.formats import export
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.status import InputError
from dphi_mpi.report.impulse_map import impulse_response
from tests.control.leaky import downstream, half_actuated
from tests.control.loops import FEEDBACKS

SHAPES = [
    *({"feedback": feedback} for feedback in FEEDBACKS),
    {"feedback": "state", "coupled": True},
    {"feedback": "full-control", "noise": 0.3},
    {"feedback": "output", "noise": 0.3},
]


def closed(loop):
    return closed_loop(*loop.on(Communicator()), Communicator())


def simulation(loop, **scenario):
    return Simulation(*loop.on(Communicator()), Communicator(), Scenario(**scenario))


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_an_impulse_gives_the_true_response_until_it_has_died_out(feedback):
    loop = half_actuated(feedback)
    run = loop.simulate(node=105)
    expected = loop.response[: len(run.x), :, 10:12].sum(axis=2).T
    assert abs(expected[:24, 5:]).max() > 0.01 < abs(expected[:8]).max()  # past horizon and hops
    assert run.peak_x[-5:].max() < 1e-6 * run.peak_x.max()
    observed = {"x": np.arange(24), "u": np.arange(6)}
    response = impulse_response(loop.problem, closed(loop), 5, observed, len(run.x))
    assert list(response) == (["x"] if feedback == "full-control" else ["x", "u"])
    for kind, signals in response.items():
        wanted = expected[:24] if kind == "x" else expected[24:]
        assert np.allclose(signals, wanted, atol=1e-12)
        assert np.allclose(getattr(run, kind).T, wanted, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_g_and_m_are_the_true_ones(shape):
    loop = half_actuated(**shape)
    taps = closed(loop).uncertainty_columns(10)
    assert np.allclose(taps, loop.g[: len(taps)], atol=1e-6)
    assert np.allclose(closed(loop).magnitude().toarray(), loop.magnitude, atol=1e-4)


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_the_controller_is_the_defined_one_and_hides_no_unstable_mode(feedback, tmp_path):
    loop = half_actuated(feedback)
    result = dphi_mpi.load(loop.save(tmp_path))
    assert result.summary["format"] == 2
    assert result.beta_range == (0.9 * loop.beta, loop.beta)
    assert result.cost_range == (0.999 * loop.cost, 1.001 * loop.cost)
    for block, taps in loop.taps.items():
        assert np.array_equal([tap.toarray() for tap in result.taps(block)], taps)
    controller = result.controller()
    ours = [matrix.toarray() for matrix in controller.state_space()]
    readings = np.random.default_rng(2).normal(size=(25, ours[1].shape[1]))
    for a, b, c, d in (ours, loop.controller):
        controller.reset()
        state = np.zeros(len(a))
        for y in readings:
            assert np.allclose(controller.step(y), c @ state + d @ y, rtol=1e-9, atol=1e-9)
            state = a @ state + b @ y
    found, wanted = (
        abs(np.linalg.eigvals(loop.closed(k)[0])).max() for k in (ours, loop.controller)
    )
    assert found == pytest.approx(wanted) and found < 1


def test_a_fault_inside_the_observer_based_controller_dies_out():
    loop = half_actuated("output")
    controller, (a, b, c) = agent(*loop.on(Communicator()), Communicator()), map(loop.dense, "ABC")
    x, sizes = np.zeros(24), []
    for step in range(400):
        x = a @ x + b @ controller.step(c @ x, np.arange(24.0) * (step == 0))
        sizes.append(abs(x).max())
    assert sizes[-1] < 1e-9 < 1 < max(sizes)


def test_the_export_has_the_observer_and_says_which_containment_it_has(tmp_path):
    loop = half_actuated("output")
    export(loop.problem, loop.on(Communicator())[1], tmp_path / "k.npz")
    data = np.load(tmp_path / "k.npz")
    assert {key[:-5] for key in data if key.endswith("_taps")} == set(loop.taps)
    for block, taps in loop.taps.items():
        rebuilt = np.zeros_like(taps)
        rebuilt[:, data[f"{block}_row"], data[f"{block}_col"]] = data[f"{block}_taps"].T
        assert np.array_equal(rebuilt, taps)
    assert data["approximate"] == 1 and data["beta_range"].tolist() == [0.9 * loop.beta, loop.beta]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_worst_case_is_admissible_and_sharp(shape):
    loop = half_actuated(**shape, nodes=4)
    gain = 0.95 / loop.radius
    inside = loop.simulate(delta="worst", size=gain, steps=1000)
    nominal = abs(loop.simulate().z).max(axis=0)
    bound = np.linalg.solve(np.eye(len(nominal)) - gain * loop.magnitude, nominal)
    assert not inside.diverged and (abs(inside.z).max(axis=0) <= bound).all()
    outside = loop.simulate(delta="worst", size=1.1 / loop.radius, steps=30_000)
    assert outside.diverged
    seen = np.maximum.accumulate(abs(outside.z))
    assert (abs(outside.q) <= 1.1 / loop.radius * seen * (1 + 1e-12)).all()


def test_the_worst_case_of_a_slow_loop_grows_one_percent_past_its_limit_and_not_below():
    loop = downstream(-0.99, 0, 1)  # its signs alternate, over more than a thousand steps
    assert simulation(loop, delta="worst").radius == pytest.approx(loop.radius, rel=1e-5)
    above, below = (
        loop.simulate(delta="worst", size=share / loop.radius, steps=8000).peak_x
        for share in (1.01, 0.99)
    )
    # A period of about 670 steps gains at least three quarters of that one percent.
    assert above[6000:].max() > 1.02 * above[:6000].max() > 1.1
    assert below.max() <= 1 + 1e-9


@pytest.mark.parametrize("limit", ["MOST_TAPS", "MOST_MEMORY", "MOST_WORK"])
def test_a_worst_case_that_is_too_large_is_refused(monkeypatch, limit):
    monkeypatch.setattr(approximate_loop, limit, 1000)
    with pytest.raises(InputError, match=r"24 channels.*too large.*constant or varying"):
        simulation(half_actuated("state"), delta="worst")


def test_a_response_that_outlasts_its_estimate_is_refused_too(monkeypatch):
    monkeypatch.setattr(approximate_loop, "MOST_TAPS", 100)
    with pytest.raises(InputError, match="100 steps or more"):
        simulation(downstream(-0.99, 0, 1, steps=20), delta="worst")


def test_the_default_length_follows_a_slow_response():
    slow = downstream(-0.99, 0, 1)
    assert simulation(slow).duration == pytest.approx(np.log(1e-5) / np.log(0.99), abs=3)
    assert simulation(slow, delta="worst").steps == LONG_RUN


@pytest.mark.parametrize(
    ("plant", "options", "said"),
    [
        ((-0.99, 0, 1), {}, "Died out"),
        ((-0.99, 0, 1, 400), {}, "Dying out"),  # its proof follows it for only 400 steps
        ((-0.99, 0, 1), {"steps": 500}, "Too short to tell"),
        ((0.5, 3, 12), {}, "Died out"),  # it peaks late, ten million times over the first horizon
        ((0.5, 0.5, 2), {"delta": "worst", "fraction": 4}, "Diverged"),
    ],
)
def test_the_conclusion_says_what_happened(plant, options, said, capsys, tmp_path):
    command(downstream(*plant).save(tmp_path), **options)
    printed = capsys.readouterr().out
    assert printed.splitlines()[-1].startswith(said)
    assert ("diverges above 0.5: 2 times the margin" in printed) == ("delta" in options)


def test_a_large_response_within_the_margin_is_not_called_a_divergence(capsys, tmp_path):
    loop = downstream(0.5, 0.5, 12)
    assert loop.radius == pytest.approx(2, rel=1e-5)
    scaled = replace(loop, beta=2.05)  # as a steep scaling gives
    command(scaled.save(tmp_path), delta="worst", disturbance="noise", steps=5000)
    assert capsys.readouterr().out.splitlines()[-1].startswith("Stopped")


ON_EVERY_RANK = """
import pickle, sys
import numpy as np
import dphi_mpi

with open(sys.argv[1], "rb") as file:
    cases = pickle.load(file)
for folder, matrices, readings, inputs, runs in cases:
    result = dphi_mpi.load(folder)
    controller = result.controller()
    for found, wanted in zip(controller.state_space(), matrices):
        assert abs(found - wanted).max() < 1e-12
    for y, u in zip(readings, inputs):
        assert np.allclose(controller.step_local(y[controller.sensors]), u[controller.actuators])
    for scenario, expected in runs:
        run = result.simulate(**scenario)
        for signal in ("x", "u", "z", "q"):
            wanted = getattr(expected, signal)
            assert np.allclose(getattr(run, signal), wanted, rtol=1e-9, atol=1e-9), scenario
"""


@pytest.mark.parametrize("ranks", [3, 10])
def test_every_partition_runs_the_same_loop(ranks, on_ranks, tmp_path):
    loops = [half_actuated(**shape) for shape in SHAPES[3:] if ranks == 3]
    loops.append(half_actuated("output", nodes=4, noise=0.3))  # some of ten ranks are idle
    cases, scenarios = [], [{}, {"delta": "worst", "disturbance": "noise", "steps": 40}]
    for number, loop in enumerate(loops):
        result = dphi_mpi.load(folder := loop.save(tmp_path / str(number)))
        controller = result.controller()
        readings = np.random.default_rng(0).normal(size=(8, len(controller.sensors)))
        inputs = [controller.step(y) for y in readings]
        runs = [(scenario, result.simulate(**scenario)) for scenario in scenarios[ranks > 3 :]]
        cases.append((folder, controller.state_space(), readings, inputs, runs))
    (tmp_path / "cases.pickle").write_bytes(pickle.dumps(cases))
    on_ranks(ranks, ON_EVERY_RANK, tmp_path / "cases.pickle")
