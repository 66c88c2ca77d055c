"""What a report shows of one result, boiled down to arrays that stay small."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dphi_mpi.control.taps import Entries, block_entries, loop_terms
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, sparse
from dphi_mpi.problem.design import Design, Piece
from dphi_mpi.problem.hops import each_alone, shells
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import Problem
from dphi_mpi.report.reference import Reference, reference

SWEEPS = 100  # of the power iteration that weighs the feedback paths
BEYOND = 3  # how many hops past the locality, and steps past the horizon, a heat map shows


@dataclass(frozen=True)
class Containment:
    """The response to a unit impulse: the largest magnitude at each distance and step."""

    node: int  # its label
    hops: int
    horizon: int
    distance: Ints  # of each row; signed where the nodes form a line
    panels: dict[str, Floats]  # each (distances, steps)


@dataclass(frozen=True)
class Limits:
    """How much of the loop's worst feedback passes through each node, from 0 to 1."""

    labels: Ints
    weight: Floats
    named: list[int]  # by the method itself

    def heaviest(self, count: int) -> Ints:
        return np.argsort(-self.weight.round(4), kind="stable")[:count]


@dataclass(frozen=True)
class Survey:
    name: str
    summary: dict[str, Any]
    reference: Reference | None = None
    limits: Limits | None = None
    containment: Containment | None = None

    @property
    def criterion(self) -> str:
        return self.summary["settings"]["uncertainty"]["criterion"]

    @property
    def norm(self) -> str:
        return self.summary["settings"]["performance"]["norm"]

    def history(self, key: str) -> Floats:
        return np.array([step[key] for step in self.summary["history"]], float)


def survey(name: str, summary: dict[str, Any], part: LocalProblem, design: Design) -> Survey:
    """`part` is the whole problem. The taps are streamed, and never held at once."""
    problem = part.problem
    weight = np.zeros(problem.nodes)
    criterion = problem.settings.uncertainty.criterion
    np.maximum.at(
        weight, problem.node_of["z"], path_weights(scaled_magnitude(part, design), criterion)
    )
    limits = Limits(problem.labels, weight, summary["limiting_nodes"])
    hit = np.flatnonzero(problem.labels == limits.named[0]) if limits.named else limits.heaviest(1)
    return Survey(name, summary, reference(problem), limits, containment(part, design, int(hit[0])))


def scaled_magnitude(part: LocalProblem, design: Design) -> Sparse:
    """D M D⁻¹. Only the entries to which several columns of Φ add keep their taps until the end."""
    problem, channels = part.problem, part.sizes["z"]
    blocks = problem.settings.blocks
    if problem.settings.feedback == "full-control":  # its pieces are rows
        side, feeds = 0, np.diff(problem.matrices["Hx"].indptr)
    else:
        names = ["Ew", "Ev"] if "xv" in blocks else ["Ew"]
        fed = np.concatenate([problem.matrices[name].indices for name in names])
        side, feeds = 1, np.bincount(fed, minlength=channels)
    whole, shared = [], []
    for terms in loop_terms(part, design):
        alone = feeds[terms[side]] == 1
        sizes = abs(terms.taps).sum(axis=1, keepdims=True)
        whole.append(Entries(terms.row[alone], terms.column[alone], sizes[alone]))
        shared.append(Entries(*(field[~alone] for field in terms)))
    rest = Entries.joined(shared, problem.settings.horizon + 1).summed()
    whole.append(rest._replace(taps=abs(rest.taps).sum(axis=1, keepdims=True)))
    row, column, sizes = Entries.joined(whole, 1)
    scaled = sizes[:, 0] * design.scaling[row] / design.scaling[column]
    return sparse(sp.coo_array((scaled, (row, column)), (channels, channels)))


def path_weights(scaled: Sparse, criterion: str) -> Floats:
    """The weight of the long paths of M through each channel, relative to the largest.

    For L1 and L∞ the paths add up, and this tends to the product of M's left and right Perron
    vectors: the sensitivity of the margin to a channel's size. For ν the heaviest path counts,
    and this is 1 on the cycle that sets β.
    """
    weight = np.ones(scaled.shape[0])
    if scaled.nnz == 0:
        return 0 * weight
    scaled = scaled / (scaled.max() if criterion == "nu" else scaled.sum(axis=0).mean())
    for matrix in (sparse(scaled), sparse(scaled.T)):
        reach, filled = np.ones(len(weight)), np.flatnonzero(np.diff(matrix.indptr))
        for _ in range(SWEEPS):
            # Each step keeps some of the last vector, so that a periodic or acyclic M settles too.
            if criterion == "nu":
                ahead, terms = 1e-3 * reach, matrix.data * reach[matrix.indices]
                ahead[filled] = np.maximum.reduceat(terms, matrix.indptr[filled])
                reach = np.sqrt(reach) * np.sqrt(ahead)
            else:
                reach = matrix @ reach + 0.2 * reach
            reach /= reach.max()
        weight *= reach
    return weight / max(weight.max(), np.finfo(float).tiny)


def containment(part: LocalProblem, design: Design, node: int) -> Containment:
    """An impulse on every state of a node: without control, and as the stored taps answer it."""
    problem, settings = part.problem, part.problem.settings
    steps, hit = settings.horizon + 1 + BEYOND, problem.node_of["x"] == node
    near, distance = _surroundings(problem, node)
    rows = np.arange(distance.min(), distance.max() + 1)
    row_of = np.full(problem.nodes, -1)
    row_of[near] = distance - rows[0]
    shown = {kind: np.flatnonzero(row_of[problem.node_of[kind]] >= 0) for kind in "xu"}

    def by_distance(kind: str, signals: Floats) -> Floats:
        largest = np.zeros((len(rows), steps))
        size = np.nan_to_num(abs(signals), nan=np.inf)
        np.maximum.at(largest, row_of[problem.node_of[kind][shown[kind]]], size)
        return largest

    x, loose = hit.astype(float), np.zeros((len(shown["x"]), steps))
    for step in range(1, steps):
        loose[:, step], x = x[shown["x"]], problem.matrices["A"] @ x
    kinds = [block[0] for block in settings.blocks if block[1] == "w"]
    held = {kind: np.zeros((len(shown[kind]), steps)) for kind in kinds}
    columns = np.flatnonzero(hit)
    for piece in design.pieces():
        excited = np.isin(piece.column, columns)
        piece = Piece(piece.row[excited], piece.column[excited], piece.taps[excited])
        for kind in kinds:
            row, _, taps = block_entries(part, piece, kind + "w")
            np.add.at(held[kind][:, :-BEYOND], np.searchsorted(shown[kind], row), taps)
    panels = {"State, without control": by_distance("x", loose)}
    titles = {"x": "State, with this controller", "u": "Input"}
    panels |= {titles[kind]: by_distance(kind, held[kind]) for kind in kinds}
    label = int(problem.labels[node])
    return Containment(label, settings.locality.hops, settings.horizon, rows, panels)


def _surroundings(problem: Problem, node: int) -> tuple[Ints, Ints]:
    """The nodes near one, and their hops from it. Along a chain, one side counts as negative."""
    graph, limit = problem.graph, min(problem.settings.locality.hops, problem.nodes) + BEYOND
    layers = [
        np.sort(shell.indices)
        for shell in shells(graph, each_alone(np.array([node]), problem.nodes), limit)
    ]
    near = np.concatenate(layers)
    hops = np.repeat(np.arange(len(layers)), [len(layer) for layer in layers])
    is_chain = np.diff(graph.indptr)[near].max() <= 3  # itself and two neighbours
    if is_chain and (hops == 1).sum() == 2:
        hops[1], last = -1, near[1]
        for place in range(3, len(near)):
            if graph[last, near[place]] and hops[place] == 1 - hops.min():
                hops[place], last = -hops[place], near[place]
    return near, hops
