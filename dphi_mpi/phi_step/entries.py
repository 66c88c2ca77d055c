"""A rank's columns of Φ: which entries each has, and operators on those entries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.layout import Csr
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, offsets, ranges, sparse
from dphi_mpi.problem.hops import hop_counts


@dataclass(frozen=True)
class Outputs:
    """The entries of a product left · Φ that can be non-zero, column by column."""

    operator: Csr  # output rows × entries
    start: Ints  # (columns + 1,)
    row: Ints  # each output's row of `left`

    @property
    def column(self) -> Ints:
        """Each output's column. It is built on each use, to save memory: keep it out of loops."""
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    def matrix(self, entries: int) -> Sparse:
        """The operator as a scipy matrix, for a rank with so many entries of Φ."""
        start, index, value = self.operator
        return sp.csr_array((value, index, start), (len(self.row), entries))

    def select(self, rows: Ints, weight: Floats) -> Outputs:
        """Some of the rows, in column order, each times a weight."""
        start, index, value = self.operator
        kept, counts = ranges(start[rows], start[rows + 1]), start[rows + 1] - start[rows]
        operator = Csr(offsets(counts), index[kept], value[kept] * np.repeat(weight, counts))
        return Outputs(operator, np.searchsorted(rows, self.start), self.row[rows])


class PatchEntries:
    """The columns of Φ that a rank owns: its disturbances, then its noises.

    index   each column's place in `stacked.columns`
    start   column k has entries start[k] : start[k + 1], one for each signal of its patch
    signal  each entry's row of Φ
    """

    def __init__(self, stacked: Stacked, chunker: Chunker) -> None:
        self.stacked, self.chunker, self.comm = stacked, chunker, chunker.comm
        self.tap_count = stacked.settings.horizon + 1
        self.index = np.flatnonzero(stacked.columns.owner == self.comm.rank)
        self.count = len(self.index)

    def _lay_out(self) -> tuple[Csr, Ints, Ints]:
        """Set `start` and `signal`. Returns the patch of each owned node, the patch of each
        column, and each entry's place among the patches' signals."""
        nodes, patch = np.unique(self.stacked.columns.node[self.index], return_inverse=True)
        patches = _patches(self.stacked, nodes)
        members = ranges(patches.start[patch], patches.start[patch + 1])
        self.start = offsets(np.diff(patches.start)[patch])
        self.signal: Ints = patches.index[members]
        return patches, patch, members

    @property
    def entry_column(self) -> Ints:
        """Each entry's column. It is built on each use, to save memory: keep it out of loops."""
        return np.repeat(np.arange(self.count), np.diff(self.start))

    def label(self, column: int) -> int:
        """The number by which the user knows a column's node."""
        return self.stacked.label(self.stacked.columns.node[self.index[column]])

    def outputs(self, left: Sparse) -> Outputs:
        """The entries of left · Φ in the rank's columns, as an operator on those of Φ."""
        by_signal = sparse(left.T)
        first, last = by_signal.indptr[self.signal], by_signal.indptr[self.signal + 1]
        terms, entry = ranges(first, last), np.repeat(np.arange(len(self.signal)), last - first)
        height = max(left.shape[0], 1)
        keys = self.entry_column[entry] * height + by_signal.indices[terms]
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        group_starts = np.flatnonzero(np.diff(keys, prepend=-1))
        column, row = np.divmod(keys[group_starts], height)
        operator = Csr(
            np.append(group_starts, len(keys)), entry[order], by_signal.data[terms[order]]
        )
        return Outputs(operator, offsets(np.bincount(column, minlength=self.count)), row)


def positive(comm: Communicator, weights: Floats) -> Floats:
    """Weights with each zero raised to a tiny share of the least other one. Collective."""
    least = comm.min(weights[weights > 0].min(initial=np.inf))
    return np.where(weights > 0, weights, 1e-10 * least if least < np.inf else 1.0)


def _patches(stacked: Stacked, nodes: Ints) -> Csr:
    """For each node, the rows of Φ that its last tap may use, and how many hops away they are."""
    settings, graph = stacked.settings, stacked.part.problem.graph
    near = hop_counts(graph, nodes, settings.locality.reach(settings.horizon))
    signals = len(stacked.rows.node)
    where = (stacked.rows.node, np.arange(signals))
    seen = near @ sp.csr_array((np.ones(signals), where), (graph.shape[0], signals))
    seen.sort_indices()
    seen.data -= 1
    return Csr.of(seen)
