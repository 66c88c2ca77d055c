"""The verdict's claims on actuators, sensors and other models, tried on the closed loop."""

import itertools
import json
import re

import numpy as np
import pytest

import dphi_mpi as dphi

A = 1.05 * np.eye(3) + 0.3 * np.eye(3, k=1) - 0.2 * np.eye(3, k=-1)
B, C = np.eye(3) + 0.1 * np.eye(3, k=1), np.eye(3) - 0.1 * np.eye(3, k=-1)
BRIEF = {"horizon": 5, "hops": 2, "method": "nominal"}


def loop(system, controller, feedback):
    """The closed loop's matrix for a plant (A, B, C) and a controller in state-space form."""
    a, b, c = system
    b, c = np.eye(3) if feedback == "full-control" else b, np.eye(3) if feedback == "state" else c
    ak, bk, ck, dk = (matrix.toarray() for matrix in controller)
    return np.block([[a + b @ dk @ c, b @ ck], [bk @ c, ak]])


def radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


def growth(loops, draw):
    """The largest growth per step over some periodic switching sequences, and a greedy one."""
    periods = [draw.integers(len(loops), size=length) for length in [2, 3, 4, 5] * 5]
    rates = [radius(np.linalg.multi_dot([loops[k] for k in p])) ** (1 / len(p)) for p in periods]
    state = draw.normal(size=len(loops[0]))
    for _ in range(100):
        state = max((each @ state for each in loops), key=np.linalg.norm)
    return max(*rates, np.linalg.norm(state) ** (1 / 100))


@pytest.mark.parametrize(
    ("feedback", "criterion", "containment"),
    [
        ("state", "l1", "exact"),
        ("state", "linf", "approximate"),
        ("full-control", "linf", "exact"),
        ("output", "l1", "exact"),
        ("output", "linf", "approximate"),
    ],
)
def test_the_loop_is_stable_on_the_models_their_mixtures_and_while_switching(
    feedback, criterion, containment
):
    draw, plant = np.random.default_rng(1), np.array([A, B, C])
    deviations = 0.02 * draw.normal(size=(3, 3, 3, 3)) * (plant != 0)
    result = dphi.synthesize(
        dphi.Plant(*plant),
        models=[dphi.Plant(*plant + each) for each in deviations],
        **BRIEF | {"feedback": feedback, "criterion": criterion, "containment": containment},
    )
    assert "stable on all three models" in result.verdict
    stretch = float(re.search(r"up to ([\d.]+) times their deviations", result.verdict)[1])
    controller = result.controller().state_space()

    def closed(changes):
        return [loop(plant + each, controller, feedback) for each in changes]

    mixtures = np.tensordot(draw.dirichlet(np.ones(3), 10), deviations, 1)
    assert max(map(radius, closed(stretch * np.r_[deviations, mixtures]))) < 1
    assert growth(closed(stretch * deviations), draw) < 1
    assert growth(closed(20 * stretch * deviations), draw) > 1


def test_models_that_are_stable_only_one_at_a_time_are_not_promised():
    up = np.array([[0, 1.2], [0, 0]])
    plant, *models = (dphi.Plant(a, np.eye(2)) for a in (0 * up, up, up.T))
    result = dphi.synthesize(plant, models=models, criterion="l1", **BRIEF)
    assert result.beta == pytest.approx(1.2, rel=1e-3)
    assert "NOT proved" in result.verdict


@pytest.mark.parametrize("criterion", ["l1", "nu"])
@pytest.mark.parametrize("channels", ["inputs", "sensors"])
def test_the_loop_is_stable_at_the_stated_percentage(channels, criterion):
    feedback = "state" if channels == "inputs" else "full-control"
    result = dphi.synthesize(
        dphi.Plant(A, B, C), feedback=feedback, channels=channels, criterion=criterion, **BRIEF
    )
    error = float(re.search(r"([\d.]+)%", result.verdict)[1]) / 100
    assert 0.99 * result.margin < error < result.margin
    each = np.array(list(itertools.product([-1, 1], repeat=3)))
    corners = np.r_[np.eye(3), -np.eye(3)] if criterion == "nu" else each
    controller = result.controller().state_space()
    loops = [
        loop((A, B * gains, gains[:, None] * C), controller, feedback)
        for gains in 1 + error * corners
    ]
    assert max(*map(radius, loops), growth(loops, np.random.default_rng(0))) < 1


@pytest.mark.parametrize(
    "uncertainty", [{"channels": "sensors"}, {"Ew": 0, "Ev": 1e6}, {"Ew": 1e-12, "Ev": 1}]
)
def test_the_nominal_controller_does_not_depend_on_the_uncertainty(uncertainty):
    keywords = BRIEF | {"feedback": "output", "criterion": "linf", "max_rounds": 300}
    plain, other = (
        dphi.synthesize(dphi.Plant(A, B, C), **keywords, **u) for u in ({}, uncertainty)
    )
    assert other.cost == pytest.approx(plain.cost, rel=1e-6)


def test_model_files_are_read_as_the_plants_and_give_the_same_on_three_ranks(tmp_path, request):
    command, rates = request.getfixturevalue("dphi"), {"plant": A, "slow": 0.8 * A, "fast": 1.3 * A}
    for name, a in rates.items():
        np.savez(tmp_path / f"{name}.npz", F=a, B=B)
    config = {
        "plant": {"file": {"path": "plant.npz", "time_step": 0.1, "names": {"A": "F"}}},
        "horizon": 5,
        "locality": {"hops": 2},
        "uncertainty": {"criterion": "l1", "models": ["slow.npz", "fast.npz"]},
        "algorithm": {"method": "nominal"},
    }
    (tmp_path / "run.yaml").write_text(json.dumps(config))
    done = command("run", tmp_path / "run.yaml", "--out", tmp_path / "out", ranks=3)
    assert "stable on both models" in done.stdout, done.stderr
    plant, *models = (dphi.Plant(a, B, time_step=0.1) for a in rates.values())
    here = dphi.synthesize(plant, models=models, criterion="l1", **BRIEF)
    stored = dphi.load(tmp_path / "out")
    assert (stored.beta, stored.cost) == pytest.approx((here.beta, here.cost), rel=1e-3)
    assert stored.summary["format"] == 2


@pytest.mark.parametrize("models", [[], "other.npz", [A]])
def test_models_must_be_plants(models):
    with pytest.raises(dphi.InputError, match="models: expected a list of one or more Plants"):
        dphi.synthesize(dphi.Plant(A, B), models=models, criterion="l1", **BRIEF)
