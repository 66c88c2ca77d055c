"""The piece of a problem around a few nodes, on which a question about them is cheap to answer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Ints, identity, sparse
from dphi_mpi.problem.hops import within
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import SHAPES, GeneratedRing, Problem, Source


def around(source: Source, labels: Ints, hops: int) -> Problem:
    """The problem on the nodes within `hops` of those with these labels, and on their neighbours.

    Couplings to all other nodes are dropped. So the piece has everything that a column of Φ at one
    of the given nodes depends on, while its outermost nodes differ from the plant's.
    """
    if isinstance(source, GeneratedRing):
        reach = min(hops + 1, source.nodes)
        nodes = np.unique((labels[:, None] + np.arange(-reach, reach + 1)) % source.nodes)
        return source.window(nodes)
    near = within(source.graph, np.isin(source.labels, labels), hops)
    window = source.graph @ near | source.coupled_to(near)
    return LocalProblem.cut(source, window, np.zeros(source.nodes, np.int64), 0).problem


def with_controlled_edge(piece: Problem, labels: Ints, hops: int) -> Problem:
    """A piece from `around`, with a further input and sensor for each state of its outermost nodes.

    They stand for those of the rest of the plant, so that a synthesis on the piece does not fail
    merely because of the cut. They have unit weights, and the uncertainty does not touch them.
    """
    inner = within(piece.graph, np.isin(piece.labels, labels), hops)
    edge = np.flatnonzero(~inner[piece.node_of["x"]])
    picked, unit = identity(len(piece.node_of["x"]))[edge], identity(len(edge))
    added = {"B": picked.T, "C": picked, "Qu": unit, "Qv": unit}
    matrices = dict(piece.matrices)
    for name, kinds in SHAPES.items():
        height, width = matrices[name].shape
        rows, columns = (kind in "uv" for kind in kinds)
        if rows or columns:
            shape = (len(edge) if rows else height, len(edge) if columns else width)
            join = sp.block_diag if rows and columns else sp.vstack if rows else sp.hstack
            matrices[name] = sparse(join([matrices[name], added.get(name, sparse(shape))]))
    node_of = {kind: np.append(piece.node_of[kind], piece.node_of["x"][edge]) for kind in "uv"}
    return replace(piece, matrices=matrices, node_of=piece.node_of | node_of)


def as_share(piece: Problem, labels: Ints, rank: int) -> LocalProblem:
    """A piece as the share of a rank that owns the nodes with these labels, and none the rest."""
    owner = np.where(np.isin(piece.labels, labels), rank, -1)
    return LocalProblem.cut(piece, np.ones(piece.nodes, bool), owner, rank)
