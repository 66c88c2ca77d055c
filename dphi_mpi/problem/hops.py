"""The search for the nodes within some hops of others: breadth first, from many starts at once."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Bools, Ints, Sparse


def shells(graph: Sparse, starts: Sparse, hops: int) -> Iterator[Sparse]:
    """The nodes exactly 0, 1, …, `hops` hops away, until there are no more.

    `graph` is boolean and symmetric. Each row of `starts` marks one set of nodes to start from,
    and the same row of each shell marks the nodes at that distance from the set.
    """
    reached = shell = starts
    yield shell
    for _ in range(hops):
        if reached.nnz == reached.shape[0] * reached.shape[1]:
            return
        shell = shell @ graph > reached
        if shell.nnz == 0:
            return
        reached = reached + shell
        yield shell


def each_alone(nodes: Ints, count: int) -> Sparse:
    """`starts` for one search from each of these nodes, out of `count`."""
    marks = np.ones(len(nodes), bool), nodes, np.arange(len(nodes) + 1)
    return sp.csr_array(marks, (len(nodes), count))


def hop_counts(graph: Sparse, nodes: Ints, hops: int) -> Sparse:
    """Row k holds each node within `hops` of nodes[k], with its distance plus one.

    The one keeps a distance of zero from being dropped as an empty entry.

    >>> chain = sp.csr_array(sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(5, 5)) > 0)
    >>> hop_counts(chain, np.array([1]), 2).toarray()
    array([[2., 1., 2., 3., 0.]])
    """
    counts = sp.csr_array((len(nodes), graph.shape[0]))
    for distance, shell in enumerate(shells(graph, each_alone(nodes, graph.shape[0]), hops)):
        counts = counts + (distance + 1.0) * shell
    return counts


def within(graph: Sparse, nodes: Bools, hops: int) -> Bools:
    """Which nodes are at most `hops` from any of the marked ones."""
    near = nodes.copy()
    for shell in shells(graph, sp.csr_array(nodes[None]), hops):
        near[shell.indices] = True
    return near
