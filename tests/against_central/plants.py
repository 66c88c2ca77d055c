"""Small seeded plants of every kind, and problems on them."""

import msgspec
import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.model import Dynamics, Problem
from dphi_mpi.problem.settings import Settings


def dynamics(a, b=None, c=None, state_node=None):
    unit = np.eye(len(a))
    b, c = (unit if matrix is None else matrix for matrix in (b, c))
    node = np.arange(len(a)) if state_node is None else np.asarray(state_node)
    return Dynamics(sparse(a), sparse(b), sparse(c), node)


def signed(draw, *shape):
    """Numbers of either sign that stay away from zero."""
    return draw.uniform(0.3, 1, shape) * draw.choice([-1, 1], shape)


def band(nodes, seed, above=1, below=1):
    draw = np.random.default_rng(seed)
    sides = ((0, 1), (1, above), (-1, below))
    return sum(gain * np.diag(signed(draw, nodes - abs(k)), k) for k, gain in sides)


def chain(nodes=6, seed=0):
    return dynamics(band(nodes, seed))


def one_way(nodes=6, seed=1):
    return dynamics(band(nodes, seed, above=0))


def islands(seed=2):
    """Two chains, and a node by itself."""
    return dynamics(sp.block_diag([band(4, seed), band(3, seed + 1), [[1.2]]]).toarray())


def star(nodes=7, seed=3):
    a, draw = np.diag(signed(np.random.default_rng(seed), nodes)), np.random.default_rng(seed + 1)
    a[0, 1:], a[1:, 0] = signed(draw, 2, nodes - 1) / 2
    return dynamics(a)


def masses(nodes=5, seed=4):
    """Masses on springs: two states, one force and one measured position per node."""
    draw = np.random.default_rng(seed)
    across = np.diff(np.eye(nodes), axis=0)
    springs = across.T @ np.diag(draw.uniform(0.3, 0.8, nodes - 1)) @ across
    a = np.kron(np.eye(nodes), [[1, 0.5], [0, 0.8]]) - np.kron(springs, [[0, 0], [0.5, 0]])
    b, c = np.kron(np.eye(nodes), [[0], [1]]), np.kron(np.eye(nodes), [[1, 0]])
    return dynamics(a, b, c, np.arange(2 * nodes) // 2)


def sparse_actuation(nodes=7, seed=5):
    """A chain with an input, and a sensor, at two nodes of every three."""
    kept = np.eye(nodes)[np.arange(nodes) % 3 != 1]
    return dynamics(band(nodes, seed), kept.T, kept)


def shared_inputs(nodes=6, seed=6):
    """More inputs and sensors than states; the extra ones touch two nodes each."""
    extra = np.eye(nodes)[:-1:2] + 0.5 * np.eye(nodes)[1::2]
    both = np.vstack([np.eye(nodes), extra])
    return dynamics(band(nodes, seed), both.T, both)


def coupled_matrices(plant, seed=7, channels=None):
    """Weights, H and E that tie neighbours together, keyed as `Problem.build` takes them."""
    draw = np.random.default_rng(seed)
    states, inputs, sensors = *plant.b.shape, plant.c.shape[0]
    channels = channels or states

    def weight(size):  # ties signals in pairs
        ties = np.diag(draw.uniform(0.1, 0.4, size - 1) * (np.arange(size - 1) % 2), 1)
        return np.diag(draw.uniform(1, 2, size)) + ties + ties.T

    def banded():
        shape = (channels, states)
        return (np.eye(*shape) + 0.4 * np.eye(*shape, 1)) * signed(draw, *shape)

    given = {"Qx": weight(states), "Qu": weight(inputs), "Qw": weight(states)}
    given |= {"Qv": weight(sensors), "Hx": banded(), "Hu": banded() @ plant.b}
    given |= {"Ew": banded().T, "Ev": 0.3 * plant.c @ banded().T}
    return {name: sparse(matrix) for name, matrix in given.items()}


def problem(plant, criterion="nu", given=None, *, horizon=8, hops=2, feedback="state", **sections):
    """Δ reads x + B u, or under full control enters at w and v. `sections` add to the config."""
    side = {"noise": 1} if feedback == "full-control" else {"input": 1}
    config = {
        "feedback": feedback,
        "horizon": horizon,
        "locality": {"hops": hops},
        "performance": {"input": 5, "noise": 5},
        "uncertainty": {"criterion": criterion, **side},
    }
    for name, section in sections.items():
        config[name] = config.get(name, {}) | section
    return Problem.build(plant, msgspec.convert(config, Settings), given)
