"""Plants on which elimination loses its accuracy, and their least cost in high precision."""

import mpmath
import numpy as np
import scipy.linalg

from dphi_mpi.driver.attempt import attempt
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import sparse
from tests.against_central import plants


def held(a, b, step):
    """The zero-order hold of a continuous plant."""
    states, inputs = b.shape
    both = scipy.linalg.expm(step * np.block([[a, b], [np.zeros((inputs, states + inputs))]]))
    return both[:states, :states], both[:states, states:]


def crane(step):
    """A trolley with an upright load, driven by one force."""
    a = np.array([[0, 1, 0, 0], [0, -0.2, -1.5, 0], [0, 0, 0, 1], [0, 0.1, 15, 0]])
    return held(a, np.array([[0], [1], [0], [-1.4]]), step)


def heated_bar(cells):
    """Diffusion along a bar that is heated at one end."""
    a = 0.5 * np.eye(cells) + 0.24 * (np.eye(cells, k=1) + np.eye(cells, k=-1))
    return a, np.eye(cells, 1)


def rounded_springs(masses, digits):
    """A sampled chain of masses, pushed at both ends, with its entries rounded."""
    stiffness = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    a = np.kron(np.eye(masses), [[0, 1], [0, 0]]) - np.kron(stiffness, [[0, 0], [1, 0]])
    a, b = held(a, np.eye(2 * masses)[:, [1, -1]], 0.4)
    return a.round(digits), b.round(digits)


def drawn(seed):
    """A small plant of one of five awkward kinds, and a horizon."""
    draw, kind = np.random.default_rng(seed), seed % 5
    states, inputs = draw.integers(3, 6), draw.integers(1, 3)
    a, b = draw.normal(size=(states, states)) / np.sqrt(states), draw.normal(size=(states, inputs))
    if kind == 0:  # sampled fast
        a, b = held(3 * a, b, 10 ** draw.uniform(-2, -1))
    elif kind == 1:  # a mode that the inputs barely reach
        a[-1, :-1], b[-1] = (weak := 10 ** draw.uniform(-6, -3)) * a[-1, :-1], weak * b[-1]
    elif kind == 2:  # two modes that are nearly the same
        modes = draw.uniform(0.7, 1.1, states)
        modes[1] = modes[0] + 10 ** draw.uniform(-5, -2)
        turn = np.linalg.qr(a)[0]
        a, b = turn @ np.diag(modes) @ turn.T, b[:, :1]
    elif kind == 3:  # mixed units, with weights that do not match them
        unit = 10 ** draw.uniform(-2, 2, states)
        a, b = unit[:, None] * a / unit, unit[:, None] * b * 10 ** draw.uniform(-6, 3, inputs)
    else:  # a chain of weak links behind one input
        a = np.diag(draw.uniform(0.6, 1.05, states)) + np.diag(
            draw.uniform(0.02, 0.2, states - 1), -1
        )
        b = np.eye(states, 1)
    return a, b, int(draw.integers(20, 40))


def least_cost(a, b, horizon):
    """The least H2 cost at unit weights, by a Riccati recursion in 200 digits.

    A terminal weight of 1e80 stands for the demand that the last state be zero.
    """
    with mpmath.workdps(200):
        a, b = mpmath.matrix(a.tolist()), mpmath.matrix(b.tolist())
        to_go = mpmath.eye(a.rows) * mpmath.mpf(10) ** 80
        for _ in range(horizon):
            gain = (mpmath.eye(b.cols) + b.T * to_go * b) ** -1 * (b.T * to_go * a)
            to_go = mpmath.eye(a.rows) + a.T * to_go * (a - b * gain)
        return float(sum(to_go[k, k] for k in range(a.rows)))


def design(a, b, horizon, c=None, weights=None, criterion="linf", **sections):
    """The checked outcome for a plant that is one node. By default it is the nominal design.

    `weights` are the diagonals of those that are not 1.
    """
    plant = plants.dynamics(a, b, c, np.zeros(len(a), int))
    given = {name: sparse(np.diag(diagonal)) for name, diagonal in (weights or {}).items()}
    plain = {
        "algorithm": {"method": "nominal"},
        "performance": {"input": 1, "noise": 1},
        "uncertainty": {"input": 0, "noise": 0},
    }
    problem = plants.problem(plant, criterion, given, horizon=horizon, hops=0, **plain | sections)
    return attempt(problem, Communicator())
