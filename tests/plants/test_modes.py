"""Modes that no input moves: each is found, in any units, and none is made up."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from dphi_mpi.plants.modes.search import fixed_modes
from dphi_mpi.problem.checks import checked_dynamics, checked_problem, parse_settings


def worst_mode(a, b, suspects=(), feedback="state", c=None):
    given = {"horizon": 1, "locality": {"hops": 1}, "uncertainty": {"criterion": "nu"}}
    settings = parse_settings(given | {"feedback": feedback})
    problem = checked_problem(checked_dynamics(a, b, c), settings)
    found = [mode for mode in fixed_modes(problem, suspects) if mode is not None]
    return max(found, key=lambda mode: abs(mode.eigenvalue), default=None)


def in_other_units(a, b, seed, decades=8):
    draw = np.random.default_rng(seed)
    state, unit = (10 ** draw.uniform(-decades, decades, count) for count in np.shape(b))
    return state[:, None] * a / state, state[:, None] * b * unit


def hidden(block, seed, states=4, inputs=2):
    """A dense plant whose uncontrollable part is `block`."""
    draw, size = np.random.default_rng(seed), states + len(block)
    a = la.block_diag(draw.standard_normal((states, states)), block)
    a[:states, states:] = draw.standard_normal((states, len(block)))
    b = np.vstack([draw.standard_normal((states, inputs)), np.zeros((len(block), inputs))])
    turn = la.qr(draw.standard_normal((size, size)))[0]
    return turn @ a @ turn.T, turn @ b


def jordan(value, size):
    return value * np.eye(size) + np.eye(size, k=1)


def laplacian(links):
    links = links + links.T
    return np.diag(links.sum(axis=1)) - links


def star(leaves):
    links = np.zeros((leaves + 1, leaves + 1))
    links[0, 1:] = 1
    return laplacian(links)


BLOCKS = {
    "unstable": (np.diag([0.3, -1.4]), -1.4, False),
    "stable": (np.diag([0.0, 0.6]), 0.6, True),
    "integrator": (np.eye(1), 1, False),
    "nearly an integrator": (np.eye(1) - 1e-8, 1 - 1e-8, True),
    "oscillator": (np.array([[0.6, 0.8], [-0.8, 0.6]]), 0.6 + 0.8j, False),
    "repeated": (0.7 * np.eye(3), 0.7, True),
    "triple integrator": (jordan(1, 3), 1, False),
    "Jordan block just inside the circle": (jordan(0.9999, 5), 0.9999, True),
    "beside a delay": (la.block_diag(jordan(0, 3), 0.2), 0.2, True),
}


@pytest.mark.parametrize("name", BLOCKS)
@pytest.mark.parametrize("seed", range(5))
def test_a_hidden_mode_is_found_in_any_units(name, seed):
    block, value, stable = BLOCKS[name]
    plain = hidden(block, seed)
    for a, b in (plain, in_other_units(*plain, seed)):
        mode = worst_mode(a, b)
        assert (mode.eigenvalue, mode.stable) == (pytest.approx(value, abs=1e-10), stable)
        w, rows = np.array(mode.vector), list(mode.states)
        assert (abs(w @ b[rows]) <= 1e-12 * (abs(w) @ abs(b[rows]))).all()
        assert (w @ a[rows])[rows] == pytest.approx(value * w, rel=1e-6, abs=0)


@pytest.mark.parametrize("size", [0, 1, 2, 4, 7])
@pytest.mark.parametrize("seed", range(5))
def test_a_delay_that_no_input_moves_is_no_obstacle(size, seed):
    a, b = hidden(jordan(0, size), seed)
    assert worst_mode(a, b) is None
    assert worst_mode(*in_other_units(a, b, seed)) is None


def test_weakly_controllable_is_not_uncontrollable():
    draw = np.random.default_rng(0)
    ring = np.diag(draw.uniform(-2, 2, 60)) + 0.01 * np.roll(np.eye(60), 1, axis=1)
    plants = [
        (np.diag([1.1, 1.2]), [[1], [1e-30]]),
        (np.diag([1.1, 1.1 + 1e-9]), [[1], [1]]),
        (jordan(1.5, 40).T * 1e-3 + np.eye(40), np.eye(40, 1)),
        (ring + ring.T, np.eye(60, 1)),  # its modes fall by a hundred times per node
        (np.eye(6) + 1e-6 * draw.standard_normal((6, 6)), 1e-6 * draw.standard_normal((6, 1))),
    ]
    assert [worst_mode(a, b) for a, b in plants] == [None] * len(plants)


@pytest.mark.parametrize("step", [0.1, 1e-5])
def test_two_leaves_of_a_star_carry_a_mode_that_its_centre_cannot_move(step):
    a, b = in_other_units(np.eye(7) - step * star(6), np.eye(7, 1), 0)
    mode = worst_mode(a, b)
    assert (mode.eigenvalue, mode.obstacle) == (pytest.approx(1 - step, abs=1e-12), "stuck-mode")
    assert len(mode.states) == 2 and 0 not in mode.states


def test_a_platoon_with_no_input_at_its_leader_cannot_be_stabilised():
    a = np.kron(np.eye(8), jordan(1, 2)) + np.kron(np.eye(8, k=-1), [[0, 0], [0.2, 0.3]])
    mode = worst_mode(a, np.eye(16)[:, [3]])
    assert (mode.eigenvalue, mode.obstacle, mode.states) == (1, "unstabilisable", (1,))


def test_forces_between_masses_cannot_move_their_common_motion():
    links = np.diag(np.random.default_rng(0).uniform(0.5, 1, 99), 1)
    a = np.kron(np.eye(100), [[1, 0.1], [0, 1]]) - np.kron(laplacian(links), [[0, 0], [0.1, 0]])
    mode = worst_mode(a, np.kron(np.diff(np.eye(100))[:, ::7], [[0], [1]]))
    assert mode.obstacle == "unstabilisable" and mode.states == tuple(range(1, 200, 2))


def test_each_feedback_looks_at_its_own_side():
    a, b, c = np.diag([1.5, 2.0, 3.0]), np.eye(3)[:, 1:], np.eye(3)[::2]
    found = [worst_mode(a, b, feedback=kind, c=c) for kind in ("state", "full-control")]
    assert [(mode.obstacle, mode.states) for mode in found] == [
        ("unstabilisable", (0,)),
        ("undetectable", (1,)),
    ]


def test_a_local_mode_of_a_large_plant_is_found_near_a_suspect():
    """The inputs are too few for zero forcing, so the ring stays one block of 20,000 states."""
    count, hub = 20_000, 12_345
    ring = sp.diags_array([0.3, 0.2], offsets=[1, 1 - count], shape=(count, count))
    a = sp.block_diag([ring + ring.T, 1.2 * np.eye(2)], format="lil")
    a[hub, count:] = a[count:, hub] = 0.5
    mode = worst_mode(a.tocsr(), sp.eye_array(count + 2, 1), suspects=(count,))
    assert (mode.eigenvalue, mode.nodes) == (pytest.approx(1.2), (count, count + 1))
