"""A problem's columns, and each one's achievable set worked out densely from the definition."""

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import shortest_path

from dphi_mpi.methods.steps import Steps
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.partition import distribute
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.stacked import Stacked
from tests.against_central import plants
from tests.against_central.runs import Silent


def columns_of(problem):
    comm = Communicator()
    return LocalColumns(Stacked(distribute(problem, comm)), Chunker(comm, Silent()))


def steps_of(problem):
    comm = Communicator()
    return Steps(distribute(problem, comm), comm, Silent(), None)


def random_plant(seed):
    """One or two states a node, some links one-way, and inputs missing at some states."""
    draw = np.random.default_rng(seed)
    nodes = int(draw.integers(1, 6))
    node = np.repeat(np.arange(nodes), draw.integers(1, 3, nodes))
    n = len(node)
    linked = (draw.random((nodes, nodes)) < 0.3) | np.eye(nodes, dtype=bool)
    a = plants.signed(draw, n, n) * linked[node][:, node] * (draw.random((n, n)) < 0.8)
    driven = np.append(True, draw.random(n - 1) < 0.75)
    return plants.dynamics(a, np.diag(plants.signed(draw, n))[:, driven], state_node=node)


def entries_of(columns, column):
    return slice(columns.start[column], columns.start[column + 1])


def achievable_set(problem, columns, column):
    """One response, or None, and a basis of the moves from it; on the column's entries × taps."""
    a, b = (problem.matrices[name].toarray() for name in "AB")
    (n, m), taps, node = b.shape, problem.settings.horizon + 1, problem.node_of
    source = np.concatenate([node["x"], node["v"]])[column]
    hops = shortest_path(problem.graph, unweighted=True, indices=source)
    distance = hops[np.concatenate([node["x"], node["u"]])]
    free = distance[:, None] <= [problem.settings.locality.reach(tap) for tap in range(taps)]
    free[: n + m if column < n else n, 0] = False
    # x[p + 1] − A x[p] − B u[p] is the impulse at p = 0, and x is zero past the horizon.
    equations = np.kron(np.eye(n, n + m), np.eye(taps, k=1)) - np.kron(np.c_[a, b], np.eye(taps))
    equations, impulse = equations[:, free.ravel()], np.zeros(n * taps)
    if column < n:
        impulse[column * taps] = 1
    signals = columns.signal[entries_of(columns, column)]
    assert not np.delete(free, signals, axis=0).any(), "the patch leaves out a local entry"
    place = np.eye(free.size)[:, free.ravel()].reshape(n + m, taps, -1)[signals]
    place = place.reshape(len(signals) * taps, -1)
    point = np.linalg.lstsq(equations, impulse)[0]
    exists = abs(equations @ point - impulse).max() < 1e-9
    moves = null_space(equations, 1e-10) if free.any() else np.zeros((0, 0))
    return place @ point if exists else None, place @ moves
