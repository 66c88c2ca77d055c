import pickle

import numpy as np
import pytest

from dphi_mpi.containment.closed_loop import closed_loop
from dphi_mpi.control import trajectory
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem import draws
from dphi_mpi.problem.status import InputError
from tests.control.loops import FEEDBACKS, chain, paper_ring

SHAPES = [
    *({"feedback": feedback} for feedback in FEEDBACKS),
    *({"feedback": feedback, "coupled": True} for feedback in FEEDBACKS),
    {"feedback": "full-control", "noise": 0.3},
    {"feedback": "output", "noise": 0.3},  # G has a tap 0
]


def loop_taps(loop):
    """G, dense."""
    factor = {"x": "Hx", "u": "Hu", "w": "Ew", "v": "Ev"}
    return sum(
        loop.dense(factor[block[0]]) @ loop.block(block) @ loop.dense(factor[block[1]])
        for block in loop.problem.settings.blocks
    )


def test_the_ring_stays_bounded_at_95_percent_of_its_margin():
    loop = paper_ring()
    run = loop.simulate(delta="worst", fraction=0.95, steps=20_000)
    # The small-gain bound, from the nominal peaks of z.
    nominal = abs(loop.simulate().z).max(axis=0)
    bound = np.linalg.solve(np.eye(10) - 0.95 / loop.beta * loop.magnitude, nominal)
    assert not run.diverged
    assert (abs(run.z).max(axis=0) <= bound).all()
    assert run.peak_x[-5000:].max() == pytest.approx(run.peak_x[-10_000:-5000].max(), rel=0.01)


def test_the_ring_diverges_five_percent_past_its_spectral_radius():
    loop = paper_ring()
    run = loop.simulate(delta="worst", size=1.05 / loop.radius, steps=60_000)
    assert run.diverged
    assert run.peak_x[-1] > 1e6


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_worst_case_is_admissible_and_sharp(shape):
    loop = chain(**shape, nodes=5)
    inside = loop.simulate(delta="worst", size=0.9 / loop.radius, steps=2000)
    assert inside.peak_x[1500:].max() <= 1.02 * inside.peak_x[:1500].max()
    outside = loop.simulate(delta="worst", size=1.1 / loop.radius, steps=10_000)
    assert outside.diverged
    seen = np.maximum.accumulate(abs(outside.z))
    assert (abs(outside.q) <= 1.1 / loop.radius * seen * (1 + 1e-12)).all()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_delta_meets_the_loop_that_was_certified(shape):
    loop = chain(**shape)
    run, taps = loop.simulate(delta="varying", node=104, steps=25), loop_taps(loop)
    expected = loop.simulate(node=104, steps=25).z
    for lag, tap in enumerate(taps):
        expected[lag:] += run.q[: 25 - lag] @ tap.T
    assert abs(run.q).max() > 1e-3
    assert np.allclose(run.z, expected, atol=1e-7)

    terms = closed_loop(*loop.on(Communicator()), Communicator()).uncertainty_taps()
    assert np.allclose([tap.toarray() for tap in terms.matrices(taps.shape[1:])], taps)


@pytest.mark.parametrize("delta", ["constant", "varying"])
@pytest.mark.parametrize(("criterion", "share"), [("l1", 1), ("nu", 1 / 24)])
def test_a_size_is_measured_as_the_margin_is(criterion, share, delta):
    loop = chain("state", criterion=criterion)
    run = loop.simulate(disturbance="noise", delta=delta, steps=20)
    error = run.q[1:] / run.z[1:]
    assert np.allclose(abs(error), share * 0.95 / loop.beta)
    assert np.allclose(error, error[0]) == (delta == "constant")


@pytest.mark.parametrize("feedback", FEEDBACKS)
def test_the_mean_cost_under_noise_is_the_h2_cost(feedback):
    loop = chain(feedback)
    run = loop.simulate(disturbance="noise", steps=3000)
    penalty = 0 if feedback == "full-control" else 2
    mean = ((run.x**2).sum() + penalty * (run.u**2).sum()) / 3000
    assert mean == pytest.approx(loop.cost, rel=0.04)


def test_an_impulse_stays_within_the_locality_and_the_horizon():
    x = abs(chain("state").simulate(node=105).x)
    assert np.array_equal(x[1], np.arange(24) // 2 == 5)
    assert x[:, 8:14].max(axis=0).min() > 1e-6
    assert max(x[:, :6].max(), x[:, 16:].max(), x[7:].max()) < 1e-8


def test_an_overflow_is_a_divergence():
    run = chain("state").simulate(delta="constant", size=1e300)
    assert run.diverged
    assert len(run.peak_x) < 10


def test_draws_are_independent_across_keys_steps_and_seeds():
    keys = np.arange(50_000)
    samples = [draws.normal(keys, *stream) for stream in ((0, 0, 0), (0, 0, 1), (1, 0, 0))]
    samples.append(np.roll(samples[0], 1))
    assert np.allclose(np.cov(samples), np.eye(4), atol=0.02)
    assert abs(np.mean(samples)) < 0.01


@pytest.mark.parametrize(
    ("scenario", "said"),
    [
        ({"node": 3}, "no node 3; it has 100 to 111"),
        ({"node": "a"}, "not a node's number"),
        ({"node": 100, "disturbance": "noise"}, "this scenario has none"),
        ({"delta": "best"}, "not one of none, constant"),
        ({"delta": "worst"}, "criterion nu"),
        ({"size": 0.1}, "set delta"),
        ({"delta": "constant", "size": 0.1, "fraction": 1}, "give one"),
        ({"delta": "constant", "size": float("nan")}, "finite"),
        ({"steps": 0}, "at least 1"),
        ({"seed": -1}, "at least 0"),
        ({"steps": trajectory.MOST_RECORDED}, "take at most"),
    ],
)
def test_a_senseless_scenario_is_refused(scenario, said):
    with pytest.raises(InputError, match=said):
        chain("state", criterion="nu").simulate(**scenario)


SAME_ON_EVERY_RANK = """
import pickle, sys
import numpy as np
from dphi_mpi.network.launch import world

with open(sys.argv[1], "rb") as file:
    cases = pickle.load(file)
for loop, scenario, expected in cases:
    comm = world()
    run = loop.simulate(comm, **scenario)
    for signal in ("x", "u", "z", "q", "peak_x", "peak_u"):
        wanted = getattr(expected, signal)
        assert np.allclose(getattr(run, signal), wanted, rtol=1e-9, atol=1e-9), (signal, scenario)
    if loop.problem.nodes == comm.size:
        away = np.array(sorted(comm.traffic.peers)) - comm.rank
        assert set(np.minimum(away % 10, -away % 10)) == {1, 2}, away
"""


@pytest.mark.parametrize("ranks", [3, 10])
def test_every_partition_simulates_the_same_loop(ranks, on_ranks, tmp_path):
    worst = {"delta": "worst", "disturbance": "noise", "steps": 22}
    cases = [(paper_ring(), {"delta": "varying", "node": 7, "steps": 10})]
    cases += [(chain(**shape), worst) for shape in (SHAPES if ranks == 3 else SHAPES[-1:])]
    cases += [(chain("output", nodes=5), {"delta": "constant", "steps": 8})]  # idle ranks
    path = tmp_path / "cases.pickle"
    path.write_bytes(pickle.dumps([(*case, case[0].simulate(**case[1])) for case in cases]))
    on_ranks(ranks, SAME_ON_EVERY_RANK, path)
