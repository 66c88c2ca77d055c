"""The proved β is never below the true one, however small the windows are."""

import numpy as np
import pytest

import dphi_mpi as dphi
from dphi_mpi.containment.approximate import proof
from dphi_mpi.methods.approximate import steps
from tests.approximate.truth import assert_true, design, draw_plant


def draw_settings(seed, plant):
    """Any feedback, criterion, norm and kind of channel."""
    draw, states = np.random.default_rng(seed), plant.A.shape[0]
    feedback = ("state", "full-control", "output")[seed % 3]
    settings = {"feedback": feedback, "criterion": ("nu", "l1", "linf")[seed // 3 % 3]}
    settings |= {"norm": draw.choice(["h2", "h2", "l1", "linf", "max"]), "Qu": draw.uniform(0.1, 5)}
    settings |= {"horizon": int(draw.choice([2, 5, 8])), "hops": int(draw.integers(1, 3))}
    match draw.integers(5):
        case 0:  # channels that read and push two states, with entries that cancel
            across = np.diff(np.eye(states), axis=0)
            settings |= {"Hx": across, "Ew": across.T * draw.uniform(0.5, 2, states - 1)}
        case 1:  # each channel enters at one state, but not at its own node's
            settings |= {"Hx": np.eye(states)[:3], "Ew": -2 * np.eye(states)[:, -3:]}
        case 2:
            coupled = np.eye(states) + 0.3 * (np.eye(states, k=1) + np.eye(states, k=-1))
            settings |= {"blocks": "node", "Qw": coupled, "Qx": coupled}
        case 3:
            settings |= {"speed": 1, "delay": 1, "horizon": 8}
    if "Hx" not in settings:
        settings |= {"Hu": float(feedback != "full-control"), "Ev": 0.5 * (feedback != "state")}
    if settings["criterion"] != "nu" and "blocks" not in settings:
        settings["size"] = 0.01
    return settings


@pytest.fixture
def unpolished(monkeypatch):
    monkeypatch.setattr(steps, "_POLISHING_ROUNDS", 0)


def proved(seeds, tight):
    results = []
    for seed in seeds:
        plant = draw_plant(seed)
        result = design(plant, **draw_settings(seed, plant))
        if result.status == "solved":
            results.append((result, assert_true(result, tight)))
        else:  # not a fault that the verifier found
            assert "can be proved stable" in result.message, seed
    assert len(results) >= 0.8 * len(seeds)
    return results


def test_the_proof_holds_and_is_tight(unpolished):
    results = proved(range(45), tight=True)
    assert sum(result.worst_gain is not None for result, _ in results) >= 10


def test_it_holds_with_windows_that_drop_much(unpolished, monkeypatch):
    monkeypatch.setattr(proof, "WINDOW_LOSS", 0.3)
    monkeypatch.setattr(proof, "_FIRST_THRESHOLDS", (0.05, 0.05))
    results = proved(range(100, 145), tight=False)
    # Without the tail, these would be false.
    assert sum(result.beta_range[0] < 0.98 * truth.beta for result, truth in results) >= 20


def test_the_units_of_the_states_do_not_matter(unpolished):
    plant = draw_plant(3)
    unit = 10.0 ** np.random.default_rng(0).uniform(-3, 3, plant.A.shape[0])
    a, b = unit[:, None] * plant.A.toarray() / unit, unit[:, None] * plant.B.toarray()
    scaled = dphi.Plant(a, b, state_node=plant.state_node)
    result = design(scaled, Qx=unit**-2, Qw=unit**2, Hx=1 / unit, Ew=unit)
    assert_true(result)
    expected = design(plant)
    assert (result.beta, result.cost) == pytest.approx((expected.beta, expected.cost), rel=1e-3)


@pytest.mark.parametrize("pole", [1.0, 1.001, 3.0])
def test_a_loop_that_is_not_stable_is_never_stored(pole):
    a = np.array([[0.5, 0.2], [0.0, pole]])
    result = design(dphi.Plant(a, [[1.0], [0.0]]), horizon=3)
    assert result.status != "solved"
    assert result.beta is None
