"""A plant and a synthesis problem as sparse matrices on a graph of nodes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import (
    Bools,
    Ints,
    Sparse,
    entry_rows,
    identity,
    is_diagonal,
    largest_column,
    sparse,
)
from dphi_mpi.problem.channels.advisories import advisories
from dphi_mpi.problem.settings import SIGNAL_KEYS, Settings

# Each matrix's row and column index set: x states, u inputs, v measurements, z channels of Δ.
SHAPES = {
    **{"A": "xx", "B": "xu", "C": "vx"},
    **{"Qx": "xx", "Qu": "uu", "Qw": "xx", "Qv": "vv"},
    **{"Hx": "zx", "Hu": "zu", "Ew": "xz", "Ev": "vz"},
    **{"Sx": "xx", "Sv": "vv"},
}
# With tracking, these give the next error sums from the states, and under output feedback from the
# measurements. All their other rows are zero, and without tracking they are zero altogether.
SUMMING = ("Sx", "Sv")
# The matrix by which Δ reads each signal (H), or adds to it (E).
FACTORS = {"x": "Hx", "u": "Hu", "w": "Ew", "v": "Ev"}
# The name of each x, u or v, for those of the three that have names. Even a problem that is cut to
# a window of nodes has those of the whole plant, by global index.
Names: TypeAlias = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class Dynamics:
    """x⁺ = A x + B u + w, y = C x + v, already checked."""

    a: Sparse
    b: Sparse
    c: Sparse
    state_node: Ints  # from 0, without gaps
    labels: Ints | None = None  # each node's number for people, such as a bus number
    lines: tuple[Sparse, Sparse] | None = None  # Hx and Ew for one channel per line of a grid
    notes: tuple[str, ...] = ()  # what a user should know, such as a discretisation error
    continuous: tuple[Sparse, Sparse] | None = None  # before a hold: the A and B that hops count on
    truncation: float = 0.0  # as in `Problem`
    continuous_b: Sparse | None = None  # B before it was discretised, if it was
    models: tuple[Dynamics, ...] = ()  # those of `uncertainty.models`, checked to fit this plant
    sample_time: float | None = field(default=None, kw_only=True)  # as in `Problem`
    names: Names = field(default_factory=dict, kw_only=True)


@dataclass(frozen=True)
class Problem:
    """A plant with its weights and uncertainty, whole or cut to a window of nodes."""

    settings: Settings
    matrices: dict[str, Sparse]  # keyed as SHAPES; Q* are penalties and variances, not roots
    node_of: dict[str, Ints]  # the node of each x, u, v and z
    labels: Ints  # per node
    notes: tuple[str, ...] = ()
    sample_time: float | None = field(default=None, kw_only=True)  # None if it is not known
    names: Names = field(default_factory=dict, kw_only=True)
    sums: dict[str, int] = field(default_factory=dict, kw_only=True)
    """How many of the whole problem's last x, v and z stand for error sums; see `tracking`."""
    truncation: float = 0.0
    """If [A B] is a sparse cut of a dense exact hold, a bound on every row sum and every column
    sum of the magnitudes that were left out."""
    links: Sparse | None = None
    """The graph on which hops are counted, if it is not that of A, B and C. Use `graph`."""

    @classmethod
    def build(
        cls,
        plant: Dynamics,
        settings: Settings,
        given: Mapping[str, Sparse] | None = None,
        graph: Sparse | None = None,
    ) -> Problem:
        """The problem of a checked plant, with every number in the settings made a matrix.

        `given` holds, keyed as SHAPES, the weights, H and E that are not plain numbers.
        `graph` is the matrix of `locality.graph`.
        """
        state_node = np.asarray(plant.state_node, np.int64)
        node_of = {
            "x": state_node,
            "u": state_node[largest_column(sparse(plant.b.T))],
            "v": state_node[largest_column(plant.c)],
        }
        matrices = {"A": plant.a, "B": plant.b, "C": plant.c, **(given or {})}
        matrices |= {name: sparse((len(node_of[name[1]]),) * 2) for name in SUMMING}
        for signal, key in SIGNAL_KEYS.items():
            name = "Q" + signal
            if name not in matrices:
                unit = identity(len(node_of[SHAPES[name][0]]))
                matrices[name] = sparse(getattr(settings.performance, key) * unit)
        if (own_factors := settings.uncertainty.kind.factors) is not None:
            matrices |= own_factors(plant, settings)
        notes = plant.notes + advisories(plant, settings.uncertainty, given or {})
        node_of["z"] = _complete_factors(matrices, node_of, settings)
        labels = np.arange(state_node.max() + 1) if plant.labels is None else plant.labels
        problem = cls(settings, matrices, node_of, labels, notes, plant.truncation)
        problem = replace(problem, sample_time=plant.sample_time, names=plant.names)
        if graph is not None:
            links = abs(graph) + abs(graph.T) + identity(len(labels))
            return replace(problem, links=sparse(links).astype(bool))
        if plant.continuous is not None:
            unsampled = matrices | dict(zip("AB", plant.continuous, strict=True))
            return replace(problem, links=replace(problem, matrices=unsampled).graph)
        return problem

    @property
    def plant_states(self) -> Bools:
        """Which states of a whole problem are the plant's own, and not error sums."""
        states = len(self.node_of["x"])
        return np.arange(states) < states - self.sums.get("x", 0)

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.labels)

    def coupling(self, *names: str) -> Sparse:
        """The graph of the nodes that the named matrices couple: symmetric, with a full
        diagonal.
        """
        ends = [np.tile(np.arange(self.nodes), (2, 1))]
        for name in names:
            matrix, (rows, columns) = self.matrices[name], tuple(SHAPES[name])
            pairs = np.stack(
                [self.node_of[rows][entry_rows(matrix)], self.node_of[columns][matrix.indices]]
            )
            pairs = pairs[:, pairs[0] != pairs[1]]
            ends += [pairs, pairs[::-1]]
        start, end = np.concatenate(ends, axis=1)
        return sp.csr_array((np.ones(len(start), bool), (start, end)), (self.nodes, self.nodes))

    @cached_property
    def graph(self) -> Sparse:
        """The graph on which hops are counted: symmetric, with a full diagonal.

        With `locality.graph` or a hold, A, B and C may couple nodes that are far apart on it.
        """
        return self.coupling("A", "B", "C") if self.links is None else self.links

    def coupled_to(self, nodes: Bools) -> Bools:
        """The marked nodes, and those that A, B or C couples to them in either direction."""
        reached = nodes.copy()
        for name in "ABC":
            pattern = self.matrices[name].astype(bool)
            row_node, column_node = (self.node_of[kind] for kind in SHAPES[name])
            reached[row_node[pattern @ nodes[column_node]]] = True
            reached[column_node[pattern.T @ nodes[row_node]]] = True
        return reached


def _complete_factors(
    matrices: dict[str, Sparse], node_of: dict[str, Ints], settings: Settings
) -> Ints:
    """Add the H and E that are given as numbers, and return each channel's node.

    A channel belongs to the node of its state or, if the channels are not the states, of the signal
    that it reads most strongly.
    """
    states = len(node_of["x"])
    shaped = [name for name in FACTORS.values() if name in matrices]
    channels = matrices[shaped[0]].shape[SHAPES[shaped[0]].index("z")] if shaped else states
    sizes = {"z": channels} | {kind: len(nodes) for kind, nodes in node_of.items()}
    set_by_kind = settings.uncertainty.kind.factors is not None
    for signal, name in FACTORS.items():
        if name not in matrices:
            number = 0 if set_by_kind else getattr(settings.uncertainty, SIGNAL_KEYS[signal])
            unit = {"u": matrices["B"], "v": matrices["C"]}.get(signal, identity(states))
            shape = tuple(sizes[kind] for kind in SHAPES[name])
            matrices[name] = sparse(number * unit if number else shape)
    on_states, on_others = ("Hx", "Hu") if settings.feedback == "full-control" else ("Ew", "Ev")
    per_state = is_diagonal(matrices[on_states]) and not matrices[on_others].nnz
    if channels == states and (per_state or not set_by_kind):
        return node_of["x"]
    reads = sparse(sp.hstack([matrices["Hx"], matrices["Hu"]]))
    return np.concatenate([node_of["x"], node_of["u"]])[largest_column(reads)]


@dataclass(frozen=True)
class GeneratedRing:
    """A ring with scalar weights that is never built whole.

    Every node has one state, input, measurement and channel. `window(nodes)` gives the problem
    on those nodes, which are sorted, without the couplings that leave them.
    """

    settings: Settings
    nodes: int
    window: Callable[[Ints], Problem]


Source: TypeAlias = Problem | GeneratedRing
