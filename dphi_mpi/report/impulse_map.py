"""The data of the heat map: how an impulse at one node spreads over distance and time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from dphi_mpi.containment.closed_loop import ClosedLoop
from dphi_mpi.problem.arrays import Floats, Ints
from dphi_mpi.problem.hops import each_alone, shells
from dphi_mpi.problem.model import Problem

BEYOND = 3  # how many hops past the locality, and steps past the response's end, are shown
FAINTEST = 1e-4  # the least magnitude that the heat map colours; the impulse is 1
# A response that is not confined is shown as far and as long as it is visible, within these limits.
MOST_HOPS_BEYOND, MOST_HORIZONS = 12, 8


@dataclass(frozen=True)
class ImpulseMap:
    """The response to a unit impulse at a node: the largest magnitude at each distance and step."""

    node: int  # its label
    hops: int  # the controller's locality
    horizon: int
    confined: bool  # whether the response is exactly zero outside those two
    distance: Ints  # of each row, in hops; signed where the nodes form a chain
    panels: dict[str, Floats]  # by title, the open loop first; each (distances, steps)
    sample_time: float | None = None

    @property
    def controlled(self) -> Floats:
        """The largest of the closed loop's panels, cell by cell."""
        return np.max(list(self.panels.values())[1:], axis=0)

    @property
    def outside(self) -> float:
        """The largest magnitude that is shown past the locality's hops or the horizon."""
        sizes = self.controlled
        far, late = sizes[abs(self.distance) > self.hops], sizes[:, self.horizon + 1 :]
        return float(max(far.max(initial=0), late.max(initial=0)))


def impulse_at(problem: Problem, node: int) -> Floats:
    """The w that is 1 on every state of a node. A controller's error sums are not disturbed."""
    return ((problem.node_of["x"] == node) & problem.plant_states).astype(float)


def impulse_map(problem: Problem, loop: ClosedLoop, node: int) -> ImpulseMap:
    """The response to an impulse on every state of a node, in open loop and in closed loop."""
    settings = problem.settings
    steps = min(loop.duration, MOST_HORIZONS * (settings.horizon + 1)) + BEYOND
    near, distance = _neighbourhood(problem, node, BEYOND if loop.confined else MOST_HOPS_BEYOND)
    rows = np.arange(distance.min(), distance.max() + 1)
    row_of = np.full(problem.nodes, -1)
    row_of[near] = distance - rows[0]
    shown = {kind: np.flatnonzero(row_of[problem.node_of[kind]] >= 0) for kind in "xu"}
    shown["x"] = shown["x"][problem.plant_states[shown["x"]]]

    def by_distance(kind: str, signals: Floats) -> Floats:
        largest = np.zeros((len(rows), steps))
        size = np.nan_to_num(abs(signals), nan=np.inf)
        np.maximum.at(largest, row_of[problem.node_of[kind][shown[kind]]], size)
        return largest

    x, open_loop = impulse_at(problem, node), np.zeros((len(shown["x"]), steps))
    for step in range(1, steps):
        open_loop[:, step], x = x[shown["x"]], problem.matrices["A"] @ x
    panels = {"State, without control": by_distance("x", open_loop)}
    titles = {"x": "State, with this controller", "u": "Input"}
    for kind, signals in impulse_response(problem, loop, node, shown, steps).items():
        panels[titles[kind]] = by_distance(kind, signals)
    label, hops = int(problem.labels[node]), settings.locality.hops
    whole = ImpulseMap(
        label, hops, settings.horizon, loop.confined, rows, panels, problem.sample_time
    )
    return whole if loop.confined else _cropped(whole)


def impulse_response(
    problem: Problem, loop: ClosedLoop, node: int, observed: Mapping[str, Ints], steps: int
) -> dict[str, Floats]:
    """The response to w(0) = 1 on every state of a node.

    `observed` holds the indices of the states ("x") and inputs ("u") to return. The result has an
    array of shape (indices, steps) for each, but no "u" under full control.
    """
    kinds = [block[0] for block in problem.settings.blocks if block[1] == "w"]
    response = {kind: np.zeros((len(observed[kind]), steps)) for kind in kinds}
    w = impulse_at(problem, node)[:, None]
    for step, signals in enumerate(islice(loop.follow(w, 0), steps - 1), 1):
        for kind, signal in zip(kinds, signals, strict=False):
            response[kind][:, step] = signal[observed[kind], 0]
    return response


def _cropped(whole: ImpulseMap) -> ImpulseMap:
    """The map up to `BEYOND` past the locality, the horizon and the visible response."""
    visible = whole.controlled >= FAINTEST
    steps = np.flatnonzero(visible.any(axis=0)).max(initial=whole.horizon) + 1 + BEYOND
    hops = abs(whole.distance)[visible.any(axis=1)].max(initial=whole.hops) + BEYOND
    kept = abs(whole.distance) <= hops
    panels = {title: panel[kept, :steps] for title, panel in whole.panels.items()}
    return replace(whole, distance=whole.distance[kept], panels=panels)


def _neighbourhood(problem: Problem, node: int, beyond: int) -> tuple[Ints, Ints]:
    """The nodes up to `beyond` hops past a node's locality, and their hops from it.

    Along a chain, one side counts as negative.
    """
    graph, limit = problem.graph, min(problem.settings.locality.hops, problem.nodes) + beyond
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
