"""Which nodes limit the margin: each node's weight in the feedback paths from Δ back to Δ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dphi_mpi.problem.arrays import Floats, Ints, Sparse, entry_rows, sparse
from dphi_mpi.problem.model import Problem

SWEEPS = 100  # of the power iteration in `path_weights`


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

    For L1 and L∞ the paths add up, and the weight tends to the product of M's left and right Perron
    vectors: the sensitivity of the margin to the size of a channel. For ν only the heaviest path
    counts, and the weight is 1 on the cycle that sets β. Both vectors come from a power iteration,
    which for ν takes maxima in place of sums.
    """
    weight = np.ones(scaled.shape[0])
    if scaled.nnz == 0:
        return 0 * weight
    scaled = scaled / (scaled.max() if criterion == "nu" else scaled.sum(axis=0).mean())
    for matrix in (sparse(scaled), sparse(scaled.T)):
        vector, filled = np.ones(len(weight)), np.flatnonzero(np.diff(matrix.indptr))
        for _ in range(SWEEPS):
            # Each step keeps some of the last vector, so that a periodic or acyclic M settles too.
            if criterion == "nu":
                product, terms = 1e-3 * vector, matrix.data * vector[matrix.indices]
                product[filled] = np.maximum.reduceat(terms, matrix.indptr[filled])
                vector = np.sqrt(vector) * np.sqrt(product)
            else:
                vector = matrix @ vector + 0.2 * vector
            vector /= vector.max()
        weight *= vector
    return weight / max(weight.max(), np.finfo(float).tiny)
