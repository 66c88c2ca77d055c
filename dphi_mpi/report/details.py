"""The figures of one run: its impulse response, its limiting nodes, and the ranks' work."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from dphi_mpi.problem.arrays import Bools, Floats
from dphi_mpi.report.impulse_map import FAINTEST, ImpulseMap
from dphi_mpi.report.node_weights import NodeWeights
from dphi_mpi.report.style import BLUE, COLOURS, MUTED, RED, YELLOW, panels, time_axis, whole_ticks

MOST_BARS = 60  # past this many, bars merge into an outline
MOST_NODES = 150  # past this many, nodes are drawn as a sorted curve and not as bars
LISTED = 10  # nodes in the ranking


def heat_map(figure: Figure, response: ImpulseMap) -> None:
    """Draw the impulse response by distance and step, with the locality and horizon dashed."""
    figure.set_figheight(2.7)
    _, *controlled = response.panels.values()
    top = max(10.0, *(panel.max() for panel in controlled))
    colours = colormaps["magma_r"](np.linspace(0.02, 0.92, 256))
    shades = ListedColormap(colours).with_extremes(under="white")
    rows, steps = response.distance, controlled[0].shape[1]
    dt = response.sample_time or 1
    grid = panels(figure, len(response.panels), sharey=True)
    for axes, (title, values) in zip(grid, response.panels.items(), strict=True):
        image = axes.imshow(
            values.clip(FAINTEST / 10, 10 * top),
            cmap=shades,
            norm=LogNorm(FAINTEST, top),
            aspect="auto",
            interpolation="nearest",
            origin="lower",
            extent=(-0.5 * dt, (steps - 0.5) * dt, rows[0] - 0.5, rows[-1] + 0.5),
        )
        if axes is not grid[0]:
            reach = min(response.hops, abs(rows).max() + 1) + 0.5
            start, end = -0.5 * dt, (response.horizon + 0.5) * dt
            outline = [start, end, end, start], [reach, reach, -reach, -reach]
            if not response.confined:  # the dashes then lie on dark cells
                axes.plot(*outline, color="white", linewidth=1.5, scalex=False, scaley=False)
            axes.plot(*outline, "--", color=MUTED, linewidth=1, scalex=False, scaley=False)
        axes.grid(False)
        axes.spines[:].set_visible(True)
        axes.set_title(title)
        time_axis(axes, response.sample_time)
        whole_ticks(axes.yaxis, 11)
        axes.yaxis.set_major_formatter(lambda hops, _: f"{abs(hops):.0f}")
    grid[0].set_ylabel(f"hops from node {response.node}")
    figure.colorbar(image, ax=grid, label="magnitude", extend="both", pad=0.015, aspect=18)


def limiting_nodes(figure: Figure, weights: NodeWeights) -> None:
    """Draw the weights of all nodes, and beside them a ranking of the heaviest."""
    figure.set_figheight(2.9)
    along, ranking = figure.subplots(1, 2, width_ratios=[2.3, 1])
    named = np.isin(weights.labels, weights.named)
    (_each_node if len(named) <= MOST_NODES else _sorted_nodes)(along, weights, named)
    along.yaxis.set_major_formatter(PercentFormatter(1))
    along.set(title="All nodes", ylabel="weight in the worst feedback", ylim=(0, 1.04))

    top = weights.heaviest(LISTED)
    ranking.barh(
        np.arange(len(top)), weights.weight[top], 0.7, color=np.where(named[top], RED, BLUE)
    )
    ranking.set_yticks(np.arange(len(top)), [f"node {label}" for label in weights.labels[top]])
    ranking.set(title="The heaviest", xlim=(0, 1.04), ylim=(LISTED - 0.4, -0.6))
    ranking.xaxis.set_major_formatter(PercentFormatter(1))
    ranking.grid(axis="y", visible=False)


def _each_node(axes: Axes, weights: NodeWeights, named: Bools) -> None:
    """One bar per node, in the plant's order."""
    count = len(named)
    axes.bar(np.arange(count), weights.weight, 0.75, color=np.where(named, RED, BLUE))
    whole_ticks(axes.xaxis, 10)
    axes.xaxis.set_major_formatter(
        lambda at, _: str(weights.labels[int(at)]) if 0 <= at < count else ""
    )
    axes.set(xlabel="node", xlim=(-0.6, count - 0.4))
    axes.grid(axis="x", visible=False)


def _sorted_nodes(axes: Axes, weights: NodeWeights, named: Bools) -> None:
    """The weights in descending order, as a curve of a few hundred points at any size."""
    order = weights.heaviest(len(named))
    places = np.unique(np.geomspace(1, len(order), 600).round().astype(int))
    weight = weights.weight[order[places - 1]]
    axes.fill_between(places, weight, step="mid", color=BLUE, alpha=0.15, linewidth=0)
    axes.step(places, weight, where="mid", color=BLUE)
    marked = np.flatnonzero(named[order])
    axes.plot(marked + 1, weights.weight[order[marked]], "o", color=RED, clip_on=False)
    axes.set(xscale="log", xlim=(1, len(order)), xlabel="nodes, the heaviest first")
    axes.xaxis.set_major_formatter("{x:,.0f}")


def rank_work(figure: Figure, traffic: Sequence[dict[str, Any]]) -> None:
    """Draw the time per phase and, with several ranks, what each of them sent."""
    phases = list(dict.fromkeys(phase for rank in traffic for phase in rank["seconds"]))
    seconds = np.array([[rank["seconds"].get(phase, 0) for rank in traffic] for phase in phases])
    names = [_phase_name(phase) for phase in phases]
    palette = (*COLOURS, YELLOW)  # a run has up to eight phases
    colours = [palette[index % len(palette)] for index in range(len(phases))]
    if len(traffic) == 1:
        figure.set_figheight(0.8 + 0.27 * len(phases))
        axes = figure.subplots()
        bars = axes.barh(names, seconds[:, 0], 0.7, color=colours)
        axes.bar_label(bars, fmt="{:.3g} s", padding=3, color=MUTED)
        axes.invert_yaxis()
        axes.grid(axis="y", visible=False)
        axes.set(xlabel="seconds", xmargin=0.1)
        return
    figure.set_figheight(3.0)
    time, sent, peers = panels(figure, 3)
    edges, ends = np.arange(len(traffic) + 1), seconds.cumsum(axis=0)
    for name, colour, spent, end in zip(names, colours, seconds, ends, strict=True):
        _bars(time, edges, end - spent, end, color=colour, label=name)
    time.set(title="Time", ylabel="seconds")
    figure.legend(loc="outside lower left", ncols=len(phases), handlelength=1, columnspacing=1.2)
    for axes, key, title in ((sent, "bytes", "Data sent"), (peers, "peers", "Ranks sent to")):
        values = np.array([rank[key] for rank in traffic], float)
        _bars(axes, edges, 0 * values, values, color=MUTED)
        axes.set(title=title, ylim=(0, 1.05 * max(1, values.max())))
    sent.yaxis.set_major_formatter(EngFormatter("B"))
    whole_ticks(peers.yaxis)
    for axes in (time, sent, peers):
        whole_ticks(axes.xaxis, 5)
        axes.set_xlabel("rank")


def _phase_name(phase: str) -> str:
    names = {"phi_step": "Φ step", "d_step": "D step"}
    return names.get(phase, phase.replace("_", " "))


def _bars(axes: Axes, edges: Any, low: Floats, high: Floats, **style: Any) -> None:
    """Bars from `low` to `high`: separate if they are few, else one outline, which draws faster."""
    if len(high) <= MOST_BARS:
        axes.bar(edges[:-1], high - low, 0.75, low, **style)
    else:
        axes.stairs(high, edges - 0.5, baseline=low, fill=True, **style)
    axes.set_xlim(edges[0] - 0.6, edges[-1] - 0.4)
    axes.grid(axis="x", visible=False)
