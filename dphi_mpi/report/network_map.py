"""The network as a drawing: where each node goes, and which nodes limit the margin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import PercentFormatter
from scipy.sparse import csgraph

from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse
from dphi_mpi.problem.hops import each_alone, shells
from dphi_mpi.problem.model import Problem
from dphi_mpi.report.node_weights import NodeWeights
from dphi_mpi.report.style import BLUE, INK, MUTED, RULE

MOST_DRAWN = 300  # of a larger network, only the surroundings of one node are drawn:
MOST_NEARBY, MOST_HOPS = 150, 12  # this many nodes, within this many hops
_ALL_LABELLED = 60  # with more nodes, only the limiting ones have their numbers
_MOST_LABELLED = 8
_SWEEPS = 150


@dataclass(frozen=True)
class NetworkMap:
    """The drawn nodes of the graph on which hops are counted."""

    nodes: int  # in the whole plant
    centre: int  # the label of the node that limits the margin most
    labels: Ints
    place: Floats  # (nodes, 2)
    links: Ints  # (links, 2), as indices into the drawn nodes
    weight: Floats  # as in `NodeWeights`
    named: Bools  # by the verdict, as limiting
    acts: Bools  # has an input
    in_reach: Bools  # is within the locality's hops of the centre


def network_map(problem: Problem, weights: NodeWeights, centre: int) -> NetworkMap:
    """The whole network if it is small, or else the nodes nearest to `centre`."""
    graph, start = problem.graph, each_alone(np.array([centre]), problem.nodes)

    def within(hops: int) -> Ints:
        return np.concatenate([shell.indices for shell in shells(graph, start, hops)])

    drawn = np.arange(problem.nodes)
    if problem.nodes > MOST_DRAWN:
        drawn = np.sort(within(MOST_HOPS)[:MOST_NEARBY])
    part, labels = graph[drawn][:, drawn], problem.labels[drawn]
    acting = problem.node_of["x" if problem.settings.feedback == "full-control" else "u"]
    return NetworkMap(
        problem.nodes,
        int(problem.labels[centre]),
        labels,
        layout(part),
        np.column_stack(sp.triu(part, 1).nonzero()),
        weights.weight[drawn],
        np.isin(labels, weights.named),
        np.isin(drawn, acting),
        np.isin(drawn, within(problem.settings.locality.hops)),
    )


def layout(graph: Sparse) -> Floats:
    """Points in the plane whose distances are close to the hops, with the long side horizontal.

    It starts from classical multidimensional scaling, and then lowers the stress
    Σ (|pᵢ − pⱼ| / hopsᵢⱼ − 1)² by majorisation.
    """
    if (count := graph.shape[0]) == 1:
        return np.zeros((1, 2))
    hops = csgraph.shortest_path(graph.astype(float), unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # between separate parts
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-0.5 * centring @ hops**2 @ centring)
    place = vectors[:, -2:] * np.sqrt(values[-2:].clip(0))
    place += np.random.default_rng(0).normal(0, 0.01, place.shape)  # parts nodes that coincide
    inverse = np.divide(1, hops, out=np.zeros_like(hops), where=hops > 0)
    solve = np.linalg.inv(csgraph.laplacian(inverse**2) + 1 / count)
    for _ in range(_SWEEPS):
        x, y = place.T
        pull = inverse / np.hypot(x[:, None] - x, y[:, None] - y).clip(1e-9)
        place = solve @ (pull.sum(axis=1)[:, None] * place - pull @ place)
    return np.asarray(place @ np.linalg.svd(place, full_matrices=False)[2].T)


def draw(figure: Figure, network: NetworkMap) -> None:
    """Draw the links, and the nodes shaded by their weight in the worst feedback."""
    place, count = network.place, len(network.labels)
    width, height = np.ptp(place, axis=0) + 1
    figure.set_figheight(np.clip(7.5 * height / width, 1.6, 3.4 if count <= 20 else 5.4) + 0.5)
    axes = figure.subplots()
    near = network.in_reach[network.links].all(axis=1)
    for chosen, colour, thickness in ((~near, RULE, 1.0), (near, BLUE, 1.4)):
        segments = list(place[network.links[chosen]])
        axes.add_collection(LineCollection(segments, colors=colour, linewidths=thickness, zorder=1))
    roomy = count <= _ALL_LABELLED and width <= 30 and len(str(abs(network.labels).max())) <= 3
    size = min(260 if roomy else 60, (350 / width) ** 2)
    shades = ListedColormap(colormaps["YlOrBr"](np.linspace(0, 0.6, 128)))
    for chosen, marker in ((network.acts, "s"), (~network.acts, "o")):
        named = network.named[chosen]
        points = axes.scatter(
            place[chosen, 0],
            place[chosen, 1],
            s=size,
            c=network.weight[chosen],
            marker=marker,
            cmap=shades,
            vmin=0,
            vmax=1,
            edgecolors=np.where(named, INK, MUTED).tolist() or None,
            linewidths=np.where(named, 2.2, 0.7).tolist() or None,
        )
    rank = network.weight + network.named + (network.labels == network.centre)
    first = [k for k in np.argsort(-rank, kind="stable")[:_MOST_LABELLED] if rank[k] > 0.5]
    written: list[Floats] = []
    for index in range(count) if roomy else first:
        if roomy or all(np.hypot(*(place[index] - at)) > width / 16 for at in written):
            written.append(place[index])
            axes.annotate(
                str(network.labels[index]),
                tuple(place[index]),
                (0, -0.5 if roomy else 11),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=7.5 if roomy else 8.5,
                path_effects=[] if roomy else [withStroke(linewidth=2.5, foreground="white")],
            )
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.06)
    axes.set_axis_off()
    figure.colorbar(points, ax=axes, label="weight", format=PercentFormatter(1), aspect=25)
    figure.legend(handles=_key(network), loc="outside lower center", ncols=4)


def _key(network: NetworkMap) -> list[Line2D]:
    """The legend's entries, for the marks that the drawing has."""

    def node(marker: str, label: str, colour: str = MUTED, edge: float = 0.7) -> Line2D:
        return Line2D(
            [], [], ls="", marker=marker, ms=8, mfc="w", mec=colour, mew=edge, label=label
        )

    reach = Line2D([], [], color=BLUE, label=f"within the hops of node {network.centre}")
    entries = [
        (network.acts.any(), node("s", "node with an input")),
        (not network.acts.all(), node("o", "node without")),
        (network.named.any(), node("s", "named in the verdict", INK, 2.2)),
        (network.in_reach.sum() > 1, reach),
    ]
    return [entry for present, entry in entries if present]
