"""Designs with approximate containment, and their true closed loops as dense matrices.

The taps are the response of the LQR or the Kalman filter, cut off at the hops and the horizon. The
dense loop is built from the controller's definition, and shares no code with the package.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import msgspec
import numpy as np
import scipy.linalg as la

from dphi_mpi.problem.arrays import sparse
from dphi_mpi.problem.design import Piece, Windows
from dphi_mpi.problem.model import Dynamics, Problem
from dphi_mpi.problem.settings import Settings
from tests.control.loops import Loop


@dataclass
class LeakyLoop(Loop):
    taps: dict  # by block, each shaped (T + 1, rows, columns)
    observer: Piece | None
    steps: int = 20_000  # of every window

    def on(self, comm):
        part, design = super().on(comm)
        own = part.ids["x"][part.owned("x")]
        node = self.problem.node_of["x"][own]
        ones = np.ones(len(own))
        rows = self.observer and Piece(*(f[np.isin(self.observer.row, own)] for f in self.observer))
        return part, replace(
            design,
            windows=Windows(node, own, ones, 1e-7 * ones, np.full(len(own), self.steps)),
            beta_range=(0.9 * self.beta, self.beta),
            cost_range=(0.999 * self.cost, 1.001 * self.cost),
            observer=rows and (lambda: [rows]),
        )

    @cached_property
    def controller(self):
        """(A, B, C, D) from y to u."""
        feedback = self.problem.settings.feedback
        if feedback == "full-control":
            return _row_filter(self.taps["xw"], self.taps["xv"])
        ka, kb, kc, kd = _column_filter(self.taps["xw"], self.taps["uw"])
        if feedback == "state":
            return ka, kb, kc, kd
        oa, ob, oc, od = _row_filter(self.taps["observer_xw"], self.taps["observer_xv"])
        a, b, c = map(self.dense, "ABC")
        whole = la.block_diag(a + b @ kd + od @ c, ka, oa)
        n = len(a)
        whole[:n, n:], whole[n:, :n] = np.hstack([b @ kc, -oc]), np.vstack([kb, -ob @ c])
        enters = np.vstack([-od, np.zeros((len(ka), len(c))), ob])
        leaves = np.hstack([kd, kc, np.zeros((len(kd), len(oa)))])
        return whole, enters, leaves, np.zeros((len(kd), len(c)))

    def closed(self, controller):
        """(A, B, C) from (w, v) to (x, u), under this controller. Full control has no u."""
        feedback, (a, b, c) = self.problem.settings.feedback, map(self.dense, "ABC")
        (n, m), p = b.shape, len(c)
        b = np.eye(n) if feedback == "full-control" else b
        c = np.eye(n) if feedback == "state" else c
        ka, kb, kc, kd = controller
        whole = np.block([[a + b @ kd @ c, b @ kc], [kb @ c, ka]])
        enters, leaves = np.eye(len(whole), n + p), np.eye(n + m, len(whole))
        enters[:, n:] = 0 if feedback == "state" else np.vstack([b @ kd, kb])
        leaves[n:] = 0 if feedback == "full-control" else np.hstack([kd @ c, kc])
        return whole, enters, leaves

    @cached_property
    def response(self):
        """The taps from (w, v) to (x, u), from tap 0 until they have died out."""
        a, state, c = self.closed(self.controller)
        a, taps = sparse(a), [0 * c @ state]
        while abs(state).max() > 1e-10 or len(taps) < 200:
            assert len(taps) < 20_000
            taps.append(c @ state)
            state = a @ state
        return np.array(taps)

    @property
    def g(self):
        reads = np.hstack([self.dense("Hx"), self.dense("Hu")])
        return reads @ self.response @ np.vstack([self.dense("Ew"), self.dense("Ev")])


def _column_filter(states, inputs):
    """s = x − Σ₂ states[p] s(t+1−p), and u = Σ₁ inputs[p] s(t+1−p)."""
    n, echo, drive = len(states[1]), np.hstack(states[2:]), np.hstack(inputs[2:])
    newest = np.eye(echo.shape[1], n)
    return np.eye(len(newest), k=-n) - newest @ echo, newest, drive - inputs[1] @ echo, inputs[1]


def _row_filter(states, sensors):
    a, b, c, d = _column_filter(states.transpose(0, 2, 1), sensors.transpose(0, 2, 1))
    return a.T, c.T, b.T, d.T


def _cut_lqr(a, b, nodes, inputs, hops, horizon, penalty):
    """The LQR's responses of x and u to w, within the hops and the horizon."""
    p = np.eye(len(a))
    for _ in range(200):
        k = -np.linalg.solve(penalty * np.eye(b.shape[1]) + b.T @ p @ b, b.T @ p @ a)
        p = np.eye(len(a)) + penalty * k.T @ k + (a + b @ k).T @ p @ (a + b @ k)
    x = np.array([0 * a, *(np.linalg.matrix_power(a + b @ k, t) for t in range(horizon))])
    return x * (abs(nodes[:, None] - nodes) <= hops), k @ x * (abs(inputs[:, None] - nodes) <= hops)


def _piece(phi):
    row, column = np.nonzero(phi.any(axis=0))
    return Piece(row, column, phi[:, row, column].T.copy())


def leaky(plant, given=None, *, hops=2, horizon=8, steps=20_000, **settings):
    """The cut-off design for a plant whose nodes form a chain, with its true figures."""
    settings |= {"horizon": horizon, "locality": {"hops": hops, "containment": "approximate"}}
    problem = Problem.build(plant, msgspec.convert(settings, Settings), given)
    (a, b, c), node = (problem.matrices[name].toarray() for name in "ABC"), problem.node_of
    feedback, penalty = problem.settings.feedback, problem.settings.performance.input
    columns = _cut_lqr(a, b, node["x"], node["u"], hops, horizon, penalty)
    rows = _cut_lqr(a.T, c.T, node["x"], node["v"], hops, horizon, 1.0)
    rows = [block.transpose(0, 2, 1) for block in rows]
    blocks = {"state": columns, "full-control": rows, "output": [*columns, *rows]}[feedback]
    taps = dict(zip(problem.settings.stored_blocks, blocks, strict=True))
    by_columns, by_rows = _piece(np.concatenate(columns, 1)), _piece(np.concatenate(rows, 2))
    piece = by_rows if feedback == "full-control" else by_columns
    observer = by_rows if feedback == "output" else None
    loop = LeakyLoop(problem, piece, None, np.ones(len(node["z"])), 0, 0, taps, observer, steps)
    loop.magnitude = abs(loop.g).sum(axis=0)
    loop.beta = loop.magnitude.sum(axis=1).max()
    weights = np.r_[np.ones(len(a)), np.full(b.shape[1], penalty)]
    loop.cost = float(weights @ (loop.response**2).sum(axis=(0, 2)))
    return loop


@cache
def half_actuated(feedback, *, nodes=12, coupled=False, noise=0.0):
    """An unstable chain, with two states a node and an input and a sensor at every second node."""
    draw = np.random.default_rng(2)
    links = np.diag(draw.uniform(0.3, 0.5, nodes - 1), 1)
    links += np.diag(draw.uniform(0.3, 0.5, nodes - 1), -1)
    a = np.kron(np.eye(nodes), [[0.4, 0.3], [-0.4, 0.3]]) + np.kron(links, [[1, 0], [0, 0]])
    assert abs(np.linalg.eigvals(a)).max() > (1 if nodes >= 12 else 0.8)
    b = np.kron(np.eye(nodes), [[1.0], [0.2]])[:, ::2]
    c = np.kron(np.eye(nodes), [[1.0, 0.1]])[1::2]
    given = {}
    if coupled:  # one channel per link, which reads and pushes both of its ends
        across = np.kron(np.diff(np.eye(nodes), axis=0), [[1, 0]])
        given = {"Hx": sparse(across), "Ew": sparse(across.T)}
    return leaky(
        Dynamics(*map(sparse, (a, b, c)), np.arange(2 * nodes) // 2, 100 + np.arange(nodes)),
        given,
        hops=1,
        horizon=4,
        feedback=feedback,
        performance={"input": 2},
        uncertainty={"criterion": "l1", "input": 0 if coupled else 0.5, "noise": noise},
    )


@cache
def downstream(pole, coupling, nodes, steps=20_000):
    """A chain in which each node drives the next, and only the first has an input."""
    a = pole * np.eye(nodes) + coupling * np.eye(nodes, k=-1)
    plant = Dynamics(sparse(a), sparse(np.eye(nodes, 1)), sparse(np.eye(nodes)), np.arange(nodes))
    settings = {"performance": {"input": 1e20}, "uncertainty": {"criterion": "l1"}}
    return leaky(plant, hops=1, horizon=3, steps=steps, **settings)
