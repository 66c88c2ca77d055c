"""Solve column subproblems with a back end, and check every solution from its taps.

A column that the back end does not solve is first tested for a proof of infeasibility. If there is
none, and the back end is the kernel, PIQP tries it. A library's word on the cost is not taken:
where its solution is dearer than a dual bound allows, the kernel solves that column again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dphi_mpi.kernels.bounded import ColumnSolutions, magnitudes
from dphi_mpi.phi_step.backends.base import REFUTED, Backend, ColumnBatch
from dphi_mpi.phi_step.backends.kernel import KernelBackend
from dphi_mpi.phi_step.certificate import loop_proof, prove
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.phi_step.response import Response, first_refusal
from dphi_mpi.problem.arrays import Bools, Floats, Ints, ranges, sparse, totals
from dphi_mpi.problem.refusal import Cause, Refusal
from dphi_mpi.problem.tolerances import (
    BOUND_BACKOFF,
    BOUND_SLACK,
    COLUMN_GAP_FACTOR,
    FALLBACK_WIDENING,
)

_PROBES = 64  # unsolved columns that are examined before the others: one proof is enough


class Subproblems:
    """The checked solver of a rank's columns. Building it is collective.

    `nominal` holds each column's solution without limits, and `nominal_magnitude` the magnitudes of
    its outputs. If some column has no such solution, `refusal` says why.

    `certify` says that the method's verdict rests on one Φ step, so that a refusal needs its
    certificate. With `bounds_cost` a solution also needs a dual bound on its H2 cost:
    `nominal_bound` has each column's without limits, and `bound` that of its last solution.
    """

    def __init__(self, columns: LocalColumns, backend: Backend, outputs: Outputs) -> None:
        self.columns, self.backend, self.outputs = columns, backend, outputs
        self._kernel = backend if isinstance(backend, KernelBackend) else KernelBackend(columns)
        self._tolerance = columns.stacked.settings.solver.tolerance
        self.certify = columns.stacked.settings.algorithm.entry.single_step
        h2 = columns.stacked.settings.performance.norm == "h2"
        self.bounds_cost = self.certify and h2 and not backend.extended
        every = np.arange(columns.count)
        batch = ColumnBatch.free(outputs, every)
        judged = columns.reduction.nominal
        self.nominal = batch.blank(columns)
        self.nominal_bound, self.bound = judged.bound, judged.bound.copy()
        self.nominal_magnitude = np.zeros(len(outputs.row))
        self.refusal = columns.unreachable
        if self.refusal is None:
            if backend is self._kernel:  # the reduction has solved these already
                self.nominal = self.nominal._replace(taps=judged.taps, cost=judged.cost)
                self.nominal.gap[:] = 0
            else:
                backend.solve(batch, self.nominal, every)
                if not backend.extended:
                    self._kernel.solve(batch, self.nominal, self._dear(self.nominal, every, every))
            self.measure(every, self.nominal.place, self.nominal.taps, self.nominal_magnitude)
            unsolved = ~np.isfinite(self.nominal.gap + self.nominal.cost)
            mine = self._refusal(batch, unsolved, self.nominal.steps == REFUTED, False)
            self.refusal = first_refusal(columns.comm, mine)

    def measure(self, listed: Ints, place: Ints, taps: Floats, out: Floats) -> None:
        """Write Σ over taps of |output| to `out`, for the listed columns, found at `place`."""
        outputs = self.outputs
        magnitudes(self.columns.data, outputs.operator, outputs.start, listed, place, taps, out)

    def solve(
        self,
        batch: ColumnBatch,
        solutions: ColumnSolutions,
        magnitude: Floats,
        which: Ints | None = None,
    ) -> Refusal | None:
        """Fill in `solutions` and the columns' `magnitude`, or return why this rank cannot.

        It must be called inside `Chunker.alone`. `which` restricts the work to some positions in
        the batch.
        """
        which = np.arange(len(batch.listed)) if which is None else which
        solutions.gap[which] = np.inf
        self.backend.solve(batch.with_bounds_times(1 - BOUND_BACKOFF), solutions, which)
        unsolved = self._unsolved(batch, solutions, magnitude, which)
        if unsolved.any():
            for suspects in np.split(np.flatnonzero(unsolved), [_PROBES]):
                if (refusal := self._disproof(batch, suspects)) is not None:
                    return refusal
                if (solutions.steps == REFUTED).any():
                    break
            if self.backend is self._kernel:
                self._fall_back(batch, solutions, np.flatnonzero(unsolved))
                unsolved = self._unsolved(batch, solutions, magnitude, np.flatnonzero(unsolved))
            if refusal := self._refusal(batch, unsolved, solutions.steps == REFUTED, True):
                return refusal
        if not self.bounds_cost:
            return None
        self._bound_costs(batch, solutions, which)
        if self.backend is self._kernel:
            return None
        dear = self._dear(solutions, batch.listed, which)
        self._kernel.solve(batch.with_bounds_times(1 - BOUND_BACKOFF), solutions, dear)
        lost = np.flatnonzero(self._unsolved(batch, solutions, magnitude, dear))
        self.backend.solve(batch.with_bounds_times(1 - BOUND_BACKOFF), solutions, lost)
        self._bound_costs(batch, solutions, dear)
        unsolved = self._unsolved(batch, solutions, magnitude, lost)
        return self._refusal(batch, unsolved, solutions.steps == REFUTED, True)

    def with_least_cost(self, response: Response, bounds: Floats) -> Response:
        """The response with its `least_cost`, from a dual bound for each column. Collective."""
        if not self.bounds_cost:
            return response
        columns = self.columns
        least = columns.comm.sum(np.fmax(bounds, 0) @ columns.variance)
        return replace(response, least_cost=columns.true_bound(least, response, columns.variance))

    def _dear(self, solutions: ColumnSolutions, listed: Ints, which: Ints) -> Ints:
        """The solved positions among `which` whose cost is too far above `bound`."""
        allowed = self.bound[listed[which]] * (1 + self._tolerance)
        return which[np.isfinite(solutions.gap[which]) & ~(solutions.cost[which] <= allowed)]

    def _bound_costs(self, batch: ColumnBatch, solutions: ColumnSolutions, which: Ints) -> None:
        """Raise `bound` to the dual function at these positions' multipliers."""
        limits, columns = batch.limits, self.columns
        peaks, group = np.zeros(len(limits.bound)), batch.group
        np.maximum.at(peaks, group, abs(solutions.multiplier).max(axis=1))
        support = totals(batch.group_position, peaks * limits.bound, len(batch.listed))
        listed = batch.listed[which]
        entries = ranges(columns.start[listed], columns.start[listed + 1])
        outputs = batch.outputs.select(limits.row, limits.weight / 2).matrix(len(columns.signal))
        least = columns.reduction.least(listed, sparse(outputs.T)[entries] @ solutions.multiplier)
        self.bound[listed] = np.fmax(self.bound[listed], least - support[which])

    def least(self, batch: ColumnBatch) -> tuple[ColumnSolutions, Floats]:
        """Minimise the levels of a batch whose groups are all elastic. Collective.

        Returns the solutions, and a proved lower bound on each column's level.
        """
        solutions = batch.blank(self.columns, multipliers=True)
        self._kernel.solve(batch, solutions, np.arange(len(batch.listed)))
        solutions.multiplier[~np.isfinite(solutions.multiplier)] = 0
        floor = prove(
            self.columns, batch, solutions.multiplier, self.nominal.taps, self.nominal.cost
        )
        return solutions, floor

    def _unsolved(
        self, batch: ColumnBatch, solutions: ColumnSolutions, magnitude: Floats, which: Ints
    ) -> Bools:
        """Which positions have too wide a gap or violate a bound. Updates `magnitude`."""
        limits = batch.limits
        self.measure(batch.listed[which], solutions.place[which], solutions.taps, magnitude)
        sums = totals(batch.group, limits.weight * magnitude[limits.row], len(limits.bound))
        broken = ~(sums <= limits.bound * (1 + BOUND_SLACK)) & (limits.elastic == 0)
        unsolved = np.zeros(len(batch.listed), bool)
        unsolved[which] = ~(solutions.gap[which] <= COLUMN_GAP_FACTOR * self._tolerance)
        unsolved[batch.group_position[broken]] = True
        return unsolved

    def _disproof(self, batch: ColumnBatch, suspects: Ints) -> Refusal | None:
        """A refusal, if one of these columns provably cannot meet its firm limits.

        The limits must all be at bound 1.
        """
        limits = batch.limits
        groups = ranges(limits.group_start[suspects], limits.group_start[suspects + 1])
        groups = groups[limits.elastic[groups] == 0]
        rows = ranges(limits.row_start[groups], limits.row_start[groups + 1])
        group_starts = np.isin(rows, limits.row_start[groups])
        relaxed = ColumnBatch.of(
            batch.outputs, limits.row[rows], limits.weight[rows], group_starts, 0.0, 1.0
        )
        solutions, floor = self.least(relaxed)
        columns, first = self.columns, np.flatnonzero(floor > 1)[:1]
        if not len(first):
            return None
        proof = None
        if self.certify:
            stacked, limits = columns.stacked, relaxed.limits
            mine = np.isin(relaxed.group_position[relaxed.group], first)
            mine &= batch.outputs.row[limits.row] < len(stacked.channels.ids)
            entering = stacked.enters.diagonal()[columns.index[relaxed.listed[first]]]
            on_loop = solutions.multiplier[mine] * (limits.weight[mine] / entering)[:, None]
            proof = loop_proof(columns, batch.outputs, limits.row[mine], on_loop)
        nodes = tuple(columns.label(column) for column in relaxed.listed[first])
        return Refusal(Cause.BOUND, True, nodes, proof=proof)

    def _fall_back(self, batch: ColumnBatch, solutions: ColumnSolutions, which: Ints) -> None:
        """Solve these positions again with PIQP."""
        from dphi_mpi.phi_step.backends.with_piqp import PiqpSolver

        wider = batch.with_bounds_times(1 + FALLBACK_WIDENING)
        PiqpSolver(self.columns, self.nominal.cost).solve(wider, solutions, which)

    def _refusal(
        self, batch: ColumnBatch, unsolved: Bools, refuted: Bools, bounded: bool
    ) -> Refusal | None:
        """This rank's refusal: for a column that a library refuted, or else an unsolved one."""
        for column in batch.listed[refuted if refuted.any() else unsolved][:1]:
            cause = Cause.BOUND if bounded else Cause.LOCALITY
            proved = bool(refuted.any())
            return Refusal(cause, proved, (self.columns.label(column),), by_library=proved)
        return None
