"""Square roots of the weights, and the couplings that they add."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Ints, Sparse, is_diagonal, offsets, sparse
from dphi_mpi.problem.model import FACTORS, SHAPES, Problem

WEIGHTS = ("Qx", "Qu", "Qw", "Qv")


def coupled_sets(weight: Sparse) -> list[Ints]:
    """The sets of two or more signals that a weight ties together; its root is dense on each."""
    if is_diagonal(weight):
        return []
    from scipy.sparse.csgraph import connected_components

    _, label = connected_components(weight, directed=False)
    sets = np.split(np.argsort(label, kind="stable"), offsets(np.bincount(label))[1:-1])
    return [members for members in sets if len(members) > 1]


def symmetric_root(weight: Sparse) -> Sparse:
    """The positive semidefinite R with R R = weight."""
    alone = np.sqrt(weight.diagonal())
    rows, columns, values = [np.arange(len(alone))], [np.arange(len(alone))], [alone]
    for members in coupled_sets(weight):
        alone[members] = 0
        spectrum, vectors = np.linalg.eigh(weight[members][:, members].toarray())
        rows.append(np.repeat(members, len(members)))
        columns.append(np.tile(members, len(members)))
        values.append((vectors * np.sqrt(spectrum.clip(0)) @ vectors.T).ravel())
    where = (np.concatenate(rows), np.concatenate(columns))
    return sparse(sp.coo_array((np.concatenate(values), where), weight.shape))


def rooted_weights(problem: Problem) -> tuple[str, ...]:
    """The weights whose root a run needs.

    An H2 cost that is a sum over columns takes the penalty as it stands, so that stays sparse.
    """
    settings = problem.settings
    used = {"Q" + signal for block in settings.blocks for signal in block}
    plain_h2 = settings.performance.norm == "h2" and settings.uncertainty.size is None
    if plain_h2 and not settings.approximate:
        penalties = {"Qw", "Qv"} if settings.feedback == "full-control" else {"Qx", "Qu"}
        if all(is_diagonal(problem.matrices[name]) for name in used - penalties):
            used -= penalties
    return tuple(name for name in WEIGHTS if name in used)


def filled_coupling(problem: Problem) -> Sparse:
    """The graph of the nodes that H, E, a weight, its root, or an error sum couples directly."""
    graph = problem.coupling(*WEIGHTS, *FACTORS.values(), "Sv")
    for name in rooted_weights(problem):
        node = problem.node_of[SHAPES[name][0]]
        if sets := coupled_sets(problem.matrices[name]):
            which = np.repeat(np.arange(len(sets)), [len(members) for members in sets])
            where = (node[np.concatenate(sets)], which)
            member = sp.csr_array((np.ones(len(which), bool), where), (problem.nodes, len(sets)))
            graph = graph + member @ member.T
    return graph
