"""Which nodes limit the margin: each node's weight in the feedback paths from Δ back to Δ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from dphi_mpi.problem.arrays import Floats, Ints, Sparse, entry_rows, sparse
from dphi_mpi.problem.model import Problem
from dphi_mpi.report.cycles import cycle_weights
from dphi_mpi.report.perron import perron_products

_TIE = 1e-3  # feedback that is within this share of the strongest counts as equally strong


@dataclass(frozen=True)
class NodeWeights:
    """How much of the strongest feedback from Δ back to Δ passes through each node."""

    labels: Ints  # of all nodes
    weight: Floats  # of each node, from 0 to 1
    named: list[int]  # the labels of the nodes that the method itself reported as limiting

    def heaviest(self, count: int) -> Ints:
        """The indices of the `count` nodes of largest weight. Near ties keep the nodes' order."""
        return np.argsort(-self.weight.round(4), kind="stable")[:count]


def node_weights(problem: Problem, scaled: Sparse, named: list[int]) -> NodeWeights:
    """Give each node the largest weight of its channels in `scaled`, which is D M D⁻¹."""
    weight = np.zeros(problem.nodes)
    by_channel = path_weights(scaled, problem.settings.uncertainty.criterion)
    np.maximum.at(weight, problem.node_of["z"], by_channel)
    return NodeWeights(problem.labels, weight, named)


def scaled_magnitude(magnitude: Sparse, scaling: Floats) -> Sparse:
    """D M D⁻¹, from the magnitude matrix M and the diagonal of D."""
    scaled = sparse(magnitude)
    scaled.data = scaled.data * scaling[entry_rows(scaled)] / scaling[scaled.indices]
    return scaled


def path_weights(scaled: Sparse, criterion: str) -> Floats:
    """Each channel's weight in the long paths through the graph of D M D⁻¹, with the largest 1.

    For L1 and L∞ the paths add up, and the weight is the product of M's left and right Perron
    vectors: the sensitivity of the margin to the size of a channel. For ν only the heaviest path
    counts, and the weight is 1 on the cycle that sets β. All weights are zero if no path returns to
    its start, or if they do not converge.
    """
    weight, inner = np.zeros(scaled.shape[0]), sparse(scaled).copy()
    inner.eliminate_zeros()
    part = csgraph.connected_components(inner, connection="strong")[1]
    inner.data[part[entry_rows(inner)] != part[inner.indices]] = 0  # these lie on no cycle
    inner.eliminate_zeros()
    if not (cyclic := np.diff(inner.indptr) > 0).any():
        return weight
    inner, part = sparse(inner[cyclic][:, cyclic]), np.unique(part[cyclic], return_inverse=True)[1]
    if criterion == "nu":
        if (on_cycles := cycle_weights(inner, part, _TIE)) is not None:
            weight[cyclic] = on_cycles
    elif (found := perron_products(inner, part)) is not None:
        products, radii = found
        weight[cyclic] = products * (radii >= (1 - _TIE) * radii.max())[part]
    return weight / (weight.max() or 1)
