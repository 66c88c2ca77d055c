"""Sparse transfer matrices whose taps are affine in one vector of variables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats, Ints, Sparse, entry_rows, identity, ranges, sparse
from dphi_mpi.problem.model import Problem


@dataclass(frozen=True)
class AffineTaps:
    """Tap p of entry k is row k · length + p of `matrix` @ [variables, 1]."""

    shape: tuple[int, int]
    row: Ints
    column: Ints
    length: int
    matrix: Sparse

    def between(self, left: Sparse, right: Sparse) -> AffineTaps:
        """left @ self @ right."""
        source, row, gain = _fan_out(sparse(left.T), self.row)
        which, column, factor = _fan_out(sparse(right), self.column[source])
        shape = (left.shape[0], right.shape[1])
        return self._mixed(shape, row[which], column, source[which], gain[which] * factor)

    def __sub__(self, other: AffineTaps) -> AffineTaps:
        row, column = np.r_[self.row, other.row], np.r_[self.column, other.column]
        stacked = sparse(sp.vstack([self.matrix, -other.matrix]))
        both = AffineTaps(self.shape, row, column, self.length, stacked)
        return both._mixed(self.shape, row, column, np.arange(len(row)), np.ones(len(row)))

    def advanced(self) -> AffineTaps:
        """Each tap replaced by the next one."""
        shift = sp.kron(identity(len(self.row)), sp.eye_array(self.length, k=1), format="csr")
        return AffineTaps(self.shape, self.row, self.column, self.length, shift @ self.matrix)

    def at(self, variables: Floats) -> Floats:
        """The taps, shaped (entries, length)."""
        return (self.matrix @ np.r_[variables, 1]).reshape(-1, self.length)

    def magnitude(self, variables: Floats) -> Sparse:
        sizes = abs(self.at(variables)).sum(axis=1)
        return sparse(sp.coo_array((sizes, (self.row, self.column)), self.shape))

    def _mixed(
        self, shape: tuple[int, int], row: Ints, column: Ints, source: Ints, gain: Floats
    ) -> AffineTaps:
        """The sum of gain × entry `source`, placed at (row, column)."""
        keys, target = np.unique(column * shape[0] + row, return_inverse=True)
        mix = sp.csr_array((gain, (target, source)), (len(keys), len(self.row)))
        matrix = sparse(sp.kron(mix, identity(self.length), format="csr") @ self.matrix)
        return AffineTaps(shape, keys % shape[0], keys // shape[0], self.length, matrix)


def _fan_out(matrix: Sparse, rows: Ints) -> tuple[Ints, Ints, Floats]:
    """For each stored entry of these rows: its place in `rows`, its column and its value."""
    starts, stops = matrix.indptr[rows], matrix.indptr[rows + 1]
    stored = ranges(starts, stops)
    place = np.repeat(np.arange(len(rows)), stops - starts)
    return place, matrix.indices[stored].astype(np.int64), matrix.data[stored]


def local_response(problem: Problem) -> AffineTaps:
    """Φ, with one variable for each tap that locality and causality leave free."""
    settings, node_of = problem.settings, problem.node_of
    states, length = len(node_of["x"]), settings.horizon + 1
    row_node = np.r_[node_of["x"], node_of["u"]] if "uw" in settings.blocks else node_of["x"]
    column_node = np.r_[node_of["x"], node_of["v"]] if "xv" in settings.blocks else node_of["x"]
    support = sparse(_hops_plus_one(problem)[row_node][:, column_node])
    row, column = entry_rows(support), support.indices.astype(np.int64)

    reach = np.array([settings.locality.reach(tap) for tap in range(length)])
    free = support.data[:, None] - 1 <= reach
    free[(row < states) | (column < states), 0] = False
    free[(row < states) & (column < states), 1] = False  # Φxw(1) = I is a constant
    places = np.flatnonzero(free)
    ones = np.flatnonzero((row == column) & (row < states)) * length + 1
    variable = np.r_[np.arange(len(places)), np.full(states, len(places))]
    matrix = sp.csr_array(
        (np.ones(len(variable)), (np.r_[places, ones], variable)), (free.size, len(places) + 1)
    )
    return AffineTaps(support.shape, row, column, length, matrix)


def _hops_plus_one(problem: Problem) -> Sparse:
    """One more than the distance of each pair of nodes within the locality."""
    reached = distance = identity(problem.nodes)
    for hops in range(1, problem.settings.locality.hops + 1):
        wider = (reached @ problem.graph).sign()
        if wider.nnz == reached.nnz:
            break
        distance, reached = distance + (hops + 1) * (wider - reached), wider
    return sparse(distance)
