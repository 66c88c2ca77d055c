"""A rank's share of a problem, in a form in which the rank always owns columns of Φ.

The window is the set of nodes that the rank knows: its own, and those within reach of them.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.halo import Halo
from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse, ranges, sparse
from dphi_mpi.problem.local_problem import LocalProblem

_SWAPPED = {"l1": "linf", "linf": "l1"}


class Axis:
    """The rows or columns of a matrix: the window's signals of some kinds, such as x and then u.

    Attributes:
        ids, node, owner: each signal's global index, local node and rank.
        mine, near: whether this rank owns it, and whether this rank or a neighbour does.
        size, whole_size: the number of signals in the window, and in the whole problem.
    """

    def __init__(self, part: LocalProblem, kinds: str, comm: Communicator) -> None:
        starts = np.cumsum([0] + [part.sizes[kind] for kind in kinds])
        self.ids: Ints = np.concatenate([part.ids[k] + starts[i] for i, k in enumerate(kinds)])
        self.node: Ints = np.concatenate([part.problem.node_of[kind] for kind in kinds])
        self.owner: Ints = part.owner[self.node]
        self.mine: Bools = self.owner == part.rank
        # The edge of the window may belong to ranks that are not neighbours. No product of this
        # rank's columns reaches it.
        self.near: Bools = self.mine | np.isin(self.owner, comm.neighbours)
        self.size, self.whole_size = len(self.ids), int(starts[-1])
        self._comm = comm

    def find(self, ids: Ints) -> Ints:
        """The local index of each global one, or -1 outside the window."""
        return position(self.ids, ids)

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self._comm, self.ids[self.near], self.owner[self.near])

    def share(self, owned: Floats, far: float = 0.0) -> Floats:
        """Values on the whole window, from each rank's values on its own signals. Collective.

        Signals that are not `near` get the value `far`.
        """
        slots, values = np.zeros(self._halo.size), np.full(self.size, far)
        slots[: self._halo.owned] = owned
        values[self.near] = self._halo.spread(slots)[self._halo.index]
        return values

    def total(self, partial: Floats) -> Floats:
        """On the owned signals, the sum of every rank's values on its window. Collective."""
        slots = np.zeros(self._halo.size)
        slots[self._halo.index] = partial[self.near]
        return self._halo.collect(slots)[: self._halo.owned]


class View:
    """State or output feedback as it stands, and full control transposed to state feedback.

    Transposing swaps the L1 and L∞ norms, in `criterion` and in the cost's `norm`. `feedback`
    replaces the problem's, for the two halves of a controller with an observer.

    Attributes:
        rows, columns, channels: the rows and the columns of Φ, and the channels of Δ.
        dynamics, sensing: [A B], and under output feedback [A; C].
        reads, enters: H = [Hx Hu] and E = [Ew; Ev], so that Δ sees the loop G = H Φ E.
        penalty, variance: the cost's weights Q on the rows of Φ, and W on its columns.
        reach: for each tap, the most hops at which it may be non-zero.
    """

    def __init__(self, part: LocalProblem, comm: Communicator, feedback: str = "") -> None:
        self.comm, self.problem = comm, part.problem
        self.settings = settings = part.problem.settings
        self.transposed = (feedback or settings.feedback) == "full-control"
        self.two_sided = (feedback or settings.feedback) == "output"
        self.criterion, self.norm = settings.uncertainty.criterion, settings.performance.norm
        named = part.problem.matrices
        if self.transposed:
            self.criterion = _SWAPPED.get(self.criterion, self.criterion)  # type: ignore[assignment]
            self.norm = _SWAPPED.get(self.norm, self.norm)  # type: ignore[assignment]
            transposes = {"A": "A", "B": "C", "Hx": "Ew", "Hu": "Ev", "Ew": "Hx"}
            transposes |= {"Qx": "Qw", "Qu": "Qv", "Qw": "Qx"}
            named = {name: sparse(named[source].T) for name, source in transposes.items()}
        noises = "wv" if self.two_sided else "w"
        self.rows = Axis(part, "xv" if self.transposed else "xu", comm)
        self.columns = Axis(part, "xv" if self.two_sided else "x", comm)
        self.channels = Axis(part, "z", comm)
        self.states, self.whole_states = len(part.ids["x"]), part.sizes["x"]
        self.dynamics = sparse(sp.hstack([named["A"], named["B"]]))
        self.sensing = sparse(sp.vstack([named["A"], named["C"]])) if self.two_sided else None
        self.reads = sparse(sp.hstack([named["Hx"], named["Hu"]]))
        self.enters = sparse(sp.vstack([named["E" + signal] for signal in noises]))
        self.penalty = sparse(sp.block_diag([named["Qx"], named["Qu"]]))
        self.variance = sparse(sp.block_diag([named["Q" + signal] for signal in noises]))
        self.reach = np.array([settings.locality.reach(p) for p in range(settings.horizon + 1)])

    def distance(self, sources: Ints, targets: Ints) -> Floats:
        """The hops from each owned node in `sources` to its target; infinite past the locality."""
        graph, nodes = self.problem.graph, self.problem.nodes
        wanted, hops = sources * nodes + targets, np.full(len(sources), np.inf)
        frontier, previous = distinct(sources) * (nodes + 1), wanted[:0]
        for step in range(self.settings.locality.hops + 1):
            if step:  # in an undirected graph a step leads back, sideways or outwards
                place, ahead, _ = fan_out(graph, frontier % nodes)
                pairs = distinct((frontier - frontier % nodes)[place] + ahead)
                outwards = (position(frontier, pairs) < 0) & (position(previous, pairs) < 0)
                frontier, previous = pairs[outwards], frontier
            if len(frontier) == 0:
                break
            hops[position(frontier, wanted) >= 0] = step
        return hops


def position(ascending: Ints, values: Ints) -> Ints:
    """The index of each value in the sorted array `ascending`, or -1 if it is not there."""
    if len(ascending) == 0:
        return np.full(len(values), -1)
    place = np.searchsorted(ascending, values).clip(max=len(ascending) - 1)
    return np.where(ascending[place] == values, place, -1)


def distinct(values: Ints) -> Ints:
    """The sorted distinct values of indices ≥ 0. Quicker than np.unique on nearly sorted input."""
    ordered = np.sort(values, kind="stable")
    return ordered[np.diff(ordered, prepend=-1) != 0]


def fan_out(matrix: Sparse, rows: Ints) -> tuple[Ints, Ints, Floats]:
    """For each stored entry of these rows: its place in `rows`, its column and its value."""
    starts, stops = matrix.indptr[rows], matrix.indptr[rows + 1]
    stored = ranges(starts, stops)
    place = np.repeat(np.arange(len(rows)), stops - starts)
    return place, matrix.indices[stored].astype(np.int64), matrix.data[stored]


def largest(values: Floats) -> float:
    """The largest absolute value, and infinity for a NaN, which MPI's maximum may drop."""
    peak = float(np.maximum(values.max(initial=0), -values.min(initial=0)))
    return np.inf if np.isnan(peak) else peak
