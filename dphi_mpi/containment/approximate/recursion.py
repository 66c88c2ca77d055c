"""The true closed loop as a recursion on internal signals, from a rank's taps.

    σ = impulse + R ∗ σ,      outputs = Y ∗ σ

An *item* is an internal signal or an output, and an *entry* is one element of R or Y: the effect of
an internal signal on an item. A rank holds the entries of its own internal signals. They are affine
in the taps.
"""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import msgspec
import numpy as np
import scipy.sparse as sp

from dphi_mpi.network.relay import RelayHalo
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.stacked import Space, Stacked
from dphi_mpi.phi_step.truncated import TruncatedColumns, WeightedOutputs
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, identity, offsets, sparse
from dphi_mpi.problem.local_problem import LocalProblem
from dphi_mpi.problem.transpose import transpose

EVERY_LAG = 0  # in place of an entry's one lag


class Kind(IntEnum):
    """The kinds of item, in the order in which they are numbered."""

    INTERNAL = 0
    CHANNEL = 1  # z, which the uncertainty reads
    WEIGHTED = 2  # the states and inputs times the roots of their penalties
    PLAIN = 3  # the states and inputs themselves; only for a plant with a truncated hold


class _Entries(NamedTuple):
    column: Ints  # local items
    row: Ints
    lag: Ints


def _as_state_feedback(part: LocalProblem) -> Stacked:
    settings = msgspec.structs.replace(part.problem.settings, feedback="state")
    return Stacked(replace(part, problem=replace(part.problem, settings=settings)))


class _Products:
    """The entries of left · Φ, for one design Φ. Some rows of `left` are [A B], and give the leak.

    Inside a patch the taps obey the plant. So A x + B u is a leak only on a state that the next
    tap may not use, and is left out on the others.
    """

    def __init__(self, design: TruncatedColumns, left: Sparse, first_leak_row: int) -> None:
        outputs, states = design.outputs(left), design.stacked.states
        self._outputs = outputs
        self._matrix, self._ahead = outputs.matrix(len(design.signal)), design.reach[1:]
        column, state = outputs.column, outputs.row - first_leak_row
        self.state, self.row = design.index[column], outputs.row
        height = len(design.stacked.rows.ids)
        known, wanted = design.entry_column * height + design.signal, column * height + state
        place = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        self._inside = np.flatnonzero((state >= 0) & (state < states) & (known[place] == wanted))
        self._distance = design.distance[place[self._inside]]
        self.lag = np.full(len(column), EVERY_LAG)
        self.lag[self._inside[self._distance <= self._ahead[1]]] = design.tap_count - 1

    def _leaks_only(self, values: Floats) -> Floats:
        values[self._inside] *= self._distance[:, None] > self._ahead
        return values

    def values(self, taps: Floats) -> Floats:
        return self._leaks_only(self._matrix @ taps)

    def transposed(self, slope: Floats) -> Floats:
        return self._matrix.T @ self._leaks_only(slope)

    def weighted(self, weights: Floats) -> WeightedOutputs:
        rows = np.flatnonzero(self._leaks_only(weights).any(axis=1))
        return WeightedOutputs(self._outputs.select(rows, np.ones(len(rows))), weights[rows])


class LoopRecursion:
    """The entries of a rank's internal signals, by column, and the map to them from its taps.

    designs  the state feedback, and under output feedback then the observer, transposed. An array
             of taps holds the entries of one after those of the other
    items    all items in the rank's part of the problem, kind after kind
    ends     where each kind ends among the global numbers of the items
    start    item k has the entries start[k] : start[k + 1]; those from split[k] on have one lag
    row      each entry's item
    """

    def __init__(self, stacked: Stacked, chunker: Chunker) -> None:
        part, comm = stacked.part, chunker.comm
        self.stacked, self.chunker, self.comm = stacked, chunker, comm
        observed, n = stacked.output_feedback, stacked.states
        kinds = ["xxxv" if observed else "x", "z", "xu", "xu" if part.problem.truncation else ""]
        self.items = Space.of(part, "".join(kinds))
        self.ends = np.cumsum([sum(part.sizes[letter] for letter in kind) for kind in kinds])
        self.internal = sum(len(part.ids[letter]) for letter in kinds[0])
        self.first_disturbance = 2 * n if observed else 0  # among the local items
        self.lags = max(stacked.settings.horizon, 2 if observed else 1)
        signals = len(stacked.rows.ids)
        plain = identity(signals)[: signals if kinds[3] else 0]
        outputs = sparse(sp.vstack([stacked.reads, stacked.penalty_root, plain]))
        unfed = sp.csr_array((self.internal - n, signals))
        self.designs = [TruncatedColumns(_as_state_feedback(part), chunker)]
        left = sparse(sp.vstack([stacked.plant, unfed, outputs]))
        self._feedback = feedback = _Products(self.designs[0], left, 0)
        entries = [_Entries(feedback.state, feedback.row, feedback.lag)]
        if observed:
            entries += [self._observer_entries(), self._fixed_entries(outputs)]
        self.design_start = offsets(np.array([len(design.signal) for design in self.designs]))
        self._sizes = offsets(np.array([len(some.row) for some in entries]))
        column, row, lag = map(np.concatenate, zip(*entries, strict=True))
        self._order = np.argsort(2 * column + (lag != EVERY_LAG), kind="stable")
        self.row, self.lag = row[self._order], lag[self._order]
        count = len(self.items.ids)
        self.start = offsets(np.bincount(column, minlength=count))
        self.split = self.start[:-1] + np.bincount(column[lag == EVERY_LAG], minlength=count)

    def kinds(self, ids: Ints) -> Ints:
        """The `Kind` of each of these items, given by their global numbers."""
        return np.searchsorted(self.ends, ids, side="right")

    def _observer_entries(self) -> _Entries:
        """ε = Ψxw ∗ w + Ψxv ∗ v + Ro ∗ ε. The observer is designed by rows, so these entries
        travel to the owners of their columns."""
        dual, items = _as_state_feedback(transpose(self.stacked.part)), self.items
        self.designs.append(TruncatedColumns(dual, self.chunker))
        n, signals = dual.states, len(dual.rows.ids)
        left = sparse(sp.vstack([sp.csr_array((n, signals)), dual.plant, identity(signals)]))
        self._observer = observer = _Products(self.designs[1], left, n)
        keys = items.ids[observer.row] * items.size + items.ids[n + observer.state]
        self._to_columns = RelayHalo(self.comm, keys, items.owner[observer.row])
        arrived = np.divmod(self._to_columns.keys[: self._to_columns.owned], items.size)
        column, row = np.searchsorted(items.ids, arrived)
        lag = self._to_columns.summed(observer.lag.astype(float))
        return _Entries(column, row, lag.astype(np.int64))

    def _fixed_entries(self, outputs: Sparse) -> _Entries:
        """s(t) gains w(t − 2) + A ε(t − 2) − ε(t − 1), and x(t) gains ε(t − 2)."""
        own, n = self.designs[0].index, self.stacked.states
        unfed = sp.csr_array((self.internal - n, n))
        a = self.stacked.part.problem.matrices["A"]
        by_error = sp.csc_array(sp.vstack([a, unfed, outputs[:, :n]]))[:, own].tocoo()
        ones = np.ones(len(own))
        self._fixed = np.concatenate([ones, -ones, by_error.data])
        self._fixed_lag = np.repeat([2, 1, 2], [len(own), len(own), by_error.nnz])
        column = np.concatenate([2 * n + own, n + own, n + own[by_error.col]])
        return _Entries(column, np.concatenate([own, own, by_error.row]), self._fixed_lag)

    def values(self, taps: Floats, out: Floats) -> None:
        """Write the entries' taps to `out`, shaped (entries, lags + 1). Collective."""
        feedback, *observer = np.split(taps, self.design_start[1:-1])
        values = self._feedback.values(feedback)
        if observer:
            moved = self._to_columns.summed(self._observer.values(observer[0]))
            padding = ((0, len(self._fixed)), (0, out.shape[1] - taps.shape[1]))
            values = np.pad(np.concatenate([values, moved]), padding)
            values[self._sizes[2] + np.arange(len(self._fixed)), self._fixed_lag] = self._fixed
        values.take(self._order, axis=0, out=out, mode="clip")

    def transposed(self, slope: Floats) -> Floats:
        """From a slope in the entries' taps to the slope in the designs' taps. Collective."""
        return np.concatenate([made.transposed(part) for made, part in self._by_design(slope)])

    def weighted_outputs(self, weights: Floats) -> list[WeightedOutputs]:
        """From a weight on each tap of each entry, the same for each design. Collective."""
        return [made.weighted(part) for made, part in self._by_design(weights)]

    def _by_design(self, values: Floats) -> list[tuple[_Products, Floats]]:
        """Values on the entries, returned to the products that the entries came from."""
        unsorted = np.empty((len(values), self.designs[0].tap_count))
        unsorted[self._order] = values[:, : unsorted.shape[1]]
        feedback, *rest = np.split(unsorted, self._sizes[1:-1])
        observer = [(self._observer, self._to_columns.fetched(rest[0]))] if rest else []
        return [(self._feedback, feedback), *observer]
