"""The heaviest cycles in a nonnegative matrix's graph, which set β under the ν criterion.

A cycle's weight is the geometric mean of its entries. Everything here works with their logarithms.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse, entry_rows, totals

_ITERATIONS = 1000
_GAIN = 1e-9  # the least for which a node changes its successor


def cycle_weights(matrix: Sparse, part: Ints, tie: float) -> Floats | None:
    """1 for each node of a heaviest cycle, to within the relative `tie`. None without convergence.

    Any other node gets the largest product of entries, each divided by that cycle's weight, along
    a round trip to the nearest such cycle. `part` is as in `perron_products`.
    """
    size, row, column = len(part), entry_rows(matrix), matrix.indices
    logs = np.log(matrix.data)
    if (found := _policy_iteration(matrix, logs, part)) is None:
        return None
    mean, value = found
    slack = (mean.max() - logs + value[row] - value[column]).clip(0)

    def graph(kept: Bools) -> Sparse:
        return _graph(size, row[kept], column[kept], slack[kept])

    tight = slack <= tie
    group = csgraph.connected_components(graph(tight), connection="strong")[1]
    heaviest = np.unique(row[tight & (group[row] == group[column])])
    nearest = csgraph.dijkstra(
        graph(slack >= 0), False, heaviest, True, unweighted=True, min_only=True
    )[2]
    region = np.where(nearest >= 0, group[nearest.clip(0)], -1)
    inside = graph(region[row] == region[column])
    there, back = (
        csgraph.dijkstra(each, indices=heaviest, min_only=True) for each in (inside, inside.T)
    )
    return np.exp(-(there + back))


def _graph(size: int, start: Ints, end: Ints, length: Floats) -> Sparse:
    """A graph for scipy, which needs 32-bit indices and takes a zero for no edge."""
    ends = start.astype(np.int32), end.astype(np.int32)
    return sp.csr_array((length + 1e-300, ends), shape=(size, size))


def _policy_iteration(matrix: Sparse, logs: Floats, part: Ints) -> tuple[Floats, Floats] | None:
    """Howard's algorithm: each part's largest cycle mean, and a value for each node.

    They satisfy logs[i, j] + value[j] ≤ mean + value[i] on every entry. The *policy* gives each
    node one successor. Its paths lead to one cycle per part, and are improved until none can be.
    """
    size, row, column = len(part), entry_rows(matrix), matrix.indices
    nodes, doublings = np.arange(size), size.bit_length()

    def best_entries(worth: Floats) -> Ints:
        best = np.flatnonzero(worth == np.maximum.reduceat(worth, matrix.indptr[:-1])[row])
        return best[np.searchsorted(row[best], nodes)]

    policy = best_entries(logs)
    for _ in range(_ITERATIONS):
        ahead = column[policy]
        count, basin = csgraph.connected_components(_graph(size, nodes, ahead, np.ones(size)))
        for _ in range(doublings):
            ahead = ahead[ahead]
        cyclic = np.unique(ahead)
        means = totals(basin[cyclic], logs[policy[cyclic]], count) / np.bincount(basin[cyclic])
        ranked = cyclic[np.argsort(-means[basin[cyclic]], kind="stable")]
        root = ranked[np.unique(part[ranked], return_index=True)[1]]  # on each part's best cycle
        mean = means[basin[root]]
        gain = logs - mean[part[row]]
        if (astray := basin != basin[root][part]).any():
            backwards = _graph(size, column, row, (-gain).clip(_GAIN))
            towards = csgraph.dijkstra(backwards, True, nodes[~astray], True, min_only=True)[1]
            policy[astray] = np.flatnonzero(astray[row] & (column == towards[row]))
        ahead, value = column[policy], gain[policy]
        ahead[root], value[root] = root, 0
        for _ in range(doublings):
            ahead, value = ahead[ahead], value + value[ahead]
        worth = gain + value[column]
        best = best_entries(worth)
        if not (better := worth[best] > value + _GAIN).any():
            return mean, value
        policy[better] = best[better]
    return None
