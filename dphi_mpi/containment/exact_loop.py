"""The closed loop under exact containment, where the stored taps are the response."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.taps import Entries, block_entries
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.halo import Halo
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, ranges, sparse
from dphi_mpi.problem.design import Design
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.model import FACTORS


class ExactLoop:
    """The `ClosedLoop` of a design whose taps meet the achievability constraints.

    The response from (w, v) to (x, u) is then Φ itself, so G = H Φ E with H = [Hx Hu] and
    E = [Ew; Ev]. It ends at tap T, the horizon, and reaches no further than the locality's hops.
    """

    confined = True

    def __init__(self, part: LocalProblem, design: Design, comm: Communicator) -> None:
        self._part, self._design, self._comm = part, design, comm
        self.duration = part.problem.settings.horizon + 1

    def uncertainty_taps(self) -> Entries:
        """The non-zero entries of G to which this rank adds, with other ranks' terms added in.

        Each has `duration` taps. Collective.
        """
        part = self._part
        row, column, taps = Entries.joined(self._terms(), self.duration).summed()
        channel = part.ids["z"]
        keys = channel[row] * part.sizes["z"] + channel[column]
        halo = Halo(self._comm, keys, part.owners("z")[column])
        total = np.zeros((halo.size, self.duration))
        total[halo.index] = taps
        taps = halo.spread(halo.collect(total))[halo.index]
        return Entries(row, column, taps).where(np.asarray(taps.any(axis=1)))

    def magnitude(self) -> Sparse:
        """M = Σₚ |G(p)|, formed a piece at a time so that the taps need not fit in memory.

        Only an entry to which several pieces may add keeps its taps until all have been read.
        """
        assert self._comm.size == 1
        problem, channels = self._part.problem, self._part.sizes["z"]
        by_rows = problem.settings.feedback == "full-control"  # its pieces are rows of Φ
        # For each channel, the number of rows or columns of Φ that add to its row or column of G.
        if by_rows:
            sources = np.diff(problem.matrices["Hx"].indptr)
        else:
            names = ["Ew", "Ev"] if "xv" in problem.settings.blocks else ["Ew"]
            fed = np.concatenate([problem.matrices[name].indices for name in names])
            sources = np.bincount(fed, minlength=channels)
        magnitudes, unfinished = [], []
        for terms in self._terms():
            complete = sources[terms.row if by_rows else terms.column] == 1
            magnitudes.append(_magnitudes(terms).where(complete))
            unfinished.append(terms.where(~complete))
        magnitudes.append(_magnitudes(Entries.joined(unfinished, self.duration).summed()))
        row, column, sizes = Entries.joined(magnitudes, 1)
        return sparse(sp.coo_array((sizes[:, 0], (row, column)), (channels, channels)))

    @property
    def work(self) -> int:
        """An estimate: the entries of A and B, for each hop that a tap reaches."""
        problem = self._part.problem
        reach = 1 + min(problem.settings.locality.hops, problem.nodes)
        return reach * (problem.matrices["A"].nnz + problem.matrices["B"].nnz + problem.nodes)

    def follow(self, w: Floats, negligible: float) -> Iterator[tuple[Floats, Floats]]:
        """Φxw(p) w and Φuw(p) w up to the horizon. Only the columns that w hits are kept."""
        assert self._comm.size == 1
        states, hit = len(w), np.flatnonzero(w.any(axis=1))
        pieces = (Entries(*p).where(np.isin(p.column, hit)) for p in self._design.pieces())
        row, column, taps = Entries.joined(pieces, self.duration)
        acts = "uw" in self._part.problem.settings.blocks
        shape = states + acts * self._part.sizes["u"], states
        for tap in taps.T[1:]:
            response = sp.coo_array((tap, (row, column)), shape).tocsr() @ w
            yield response[:states], response[states:]

    def _terms(self) -> Iterator[Entries]:
        """What each of this rank's pieces of Φ adds to G = H Φ E.

        Where H or E couples nodes, several pieces, of several ranks, may add to one entry.
        """
        problem = self._part.problem
        factor = {signal: problem.matrices[name] for signal, name in FACTORS.items()}
        factor |= {signal: sparse(factor[signal].T) for signal in "xu"}
        for piece in self._design.pieces():
            terms = []
            for block in problem.settings.blocks:
                row, column, taps = block_entries(self._part, piece, block)
                source, row, left = _row_entries(factor[block[0]], row)
                kept, column, right = _row_entries(factor[block[1]], column[source])
                gain = left[kept] * right
                terms.append(Entries(row[kept], column, taps[source[kept]] * gain[:, None]))
            yield Entries.joined(terms, piece.taps.shape[1]).summed()


def _magnitudes(entries: Entries) -> Entries:
    """The same entries, each with the single tap Σₚ |tap p|."""
    return entries._replace(taps=abs(entries.taps).sum(axis=1, keepdims=True))


def _row_entries(matrix: Sparse, rows: Ints) -> tuple[Ints, Ints, Floats]:
    """For each stored entry of the listed rows: its place in the list, its column, its value."""
    starts, stops = matrix.indptr[rows], matrix.indptr[rows + 1]
    stored = ranges(starts, stops)
    source = np.repeat(np.arange(len(rows)), stops - starts)
    return source, matrix.indices[stored].astype(np.int64), matrix.data[stored]
