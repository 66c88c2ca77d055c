"""Small plants with few actuators, and a result's true figures, from a long impulse response."""

import numpy as np
import scipy.linalg as la

import dphi_mpi as dphi
from tests.control.leaky import LeakyLoop


def draw_plant(seed, nodes=None):
    """A chain with perhaps one more link, one or two states a node, and few inputs and sensors."""
    draw = np.random.default_rng(seed)
    nodes = nodes or draw.integers(4, 8)
    node = np.repeat(np.arange(nodes), draw.integers(1, 3, nodes))
    links = abs(np.subtract.outer(np.arange(nodes), np.arange(nodes))) <= 1
    links[tuple(draw.integers(0, nodes, 2))] = True
    a = links[node][:, node] * draw.normal(size=(len(node), len(node)))
    a *= draw.uniform(0.6, 1.1) / abs(np.linalg.eigvals(a)).max()
    b, c = (
        (node[:, None] == np.arange(first, nodes, 2)) * draw.uniform(0.5, 1.5, (len(node), 1))
        for first in (0, 1)
    )
    return dphi.Plant(a, b, c.T, state_node=node)


def design(plant, **settings):
    usual = {"horizon": 6, "hops": 1, "criterion": "l1", "method": "nominal"}
    return dphi.synthesize(plant, containment="approximate", **usual | settings)


class Truth:
    """The plant and the controller as dense matrices, run until their response has died out."""

    def __init__(self, result):
        problem, self._scaling = result._part.problem, result.scaling()
        self._settings = problem.settings
        taps = {
            block: np.array([tap.toarray() for tap in result.taps(block)])
            for block in problem.settings.stored_blocks
        }
        loop = LeakyLoop(problem, None, None, self._scaling, 0, 0, taps, None)
        self.radius = abs(np.linalg.eigvals(loop.closed(loop.controller)[0])).max()
        root = {signal: la.sqrtm(loop.dense("Q" + signal)).real for signal in "xuwv"}
        lefts = la.block_diag(root["x"], root["u"]), np.hstack([loop.dense("Hx"), loop.dense("Hu")])
        rights = (
            la.block_diag(root["w"], root["v"]),
            np.vstack([loop.dense("Ew"), loop.dense("Ev")]),
        )
        responses = [left @ loop.response @ right for left in lefts for right in rights]
        self._energy = (responses[0] ** 2).sum()
        self._pw, self._pq, self._mw, self.magnitude = (abs(taps).sum(axis=0) for taps in responses)

    @staticmethod
    def _norm(matrix, name):
        return {"l1": matrix.sum(axis=1), "linf": matrix.sum(axis=0)}.get(name, matrix).max()

    @property
    def beta(self):
        scaled = self._scaling[:, None] * self.magnitude / self._scaling
        return self._norm(scaled, self._settings.uncertainty.criterion)

    @property
    def cost(self):
        norm = self._settings.performance.norm
        return self._energy if norm == "h2" else self._norm(self._pw, norm)

    @property
    def worst_gain(self):
        size, eye = self._settings.uncertainty.size, np.eye(len(self.magnitude))
        around = np.linalg.solve(eye - size * self.magnitude, self._mw)
        return self._norm(self._pw + size * self._pq @ around, self._settings.uncertainty.criterion)


def assert_true(result, tight=True):
    """Every claim of a result holds for the true loop; and closely, if `tight`."""
    truth = Truth(result)
    assert truth.radius < 1
    assert result.beta_range[0] <= truth.beta * (1 + 1e-9) <= result.beta * (1 + 2e-9)
    assert result.cost_range[0] <= truth.cost * (1 + 1e-9) <= result.cost_range[1] * (1 + 2e-9)
    if result.worst_gain is not None:
        assert truth.worst_gain <= result.worst_gain
    if tight:
        assert result.beta <= 1.01 * truth.beta
        assert abs(result.cost / truth.cost - 1) < 1e-3
        assert result.worst_gain is None or result.worst_gain <= 1.02 * truth.worst_gain
    return truth
