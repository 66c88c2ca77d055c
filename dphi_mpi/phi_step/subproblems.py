"""Solve column subproblems with a back end, and check every solution from its taps.

A column that the back end does not solve is first tested for a proof of infeasibility. If there is
none, and the back end is the kernel, PIQP tries it.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.bounded import ColumnSolutions, magnitudes
from dphi_mpi.phi_step.backends.base import REFUTED, Backend, ColumnBatch
from dphi_mpi.phi_step.backends.kernel import KernelBackend
from dphi_mpi.phi_step.certificate import prove
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.phi_step.response import first_refusal
from dphi_mpi.problem.arrays import Bools, Floats, Ints, ranges, totals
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
    """

    def __init__(self, columns: LocalColumns, backend: Backend, outputs: Outputs) -> None:
        self.columns, self.backend, self.outputs = columns, backend, outputs
        self._kernel = backend if isinstance(backend, KernelBackend) else KernelBackend(columns)
        self._tolerance = columns.stacked.settings.solver.tolerance
        every = np.arange(columns.count)
        batch = ColumnBatch.free(outputs, every)
        self.nominal = batch.blank(columns)
        self.nominal_magnitude = np.zeros(len(outputs.row))
        self.refusal = columns.unreachable
        if self.refusal is None:
            backend.solve(batch, self.nominal, every)
            self.measure(every, self.nominal.place, self.nominal.taps, self.nominal_magnitude)
            unsolved = ~np.isfinite(self.nominal.gap + self.nominal.cost)
            self.refusal = self._refusal(batch, unsolved, self.nominal.steps == REFUTED, False)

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
        """Fill in `solutions` and the columns' `magnitude`, or return why not. Collective.

        `which` restricts the work to some positions in the batch.
        """
        which = np.arange(len(batch.listed)) if which is None else which
        comm = self.columns.comm
        solutions.gap[which] = np.inf
        self.backend.solve(batch.with_bounds_times(1 - BOUND_BACKOFF), solutions, which)
        unsolved = self._unsolved(batch, solutions, magnitude, which)
        if not comm.any(unsolved.any()):
            return None
        for suspects in np.split(np.flatnonzero(unsolved), [_PROBES]):
            refuted = solutions.steps == REFUTED
            refuted[suspects] |= self._infeasible(batch, suspects)
            if comm.any(refuted.any()):
                return self._refusal(batch, unsolved, refuted, True)
        if self.backend is self._kernel:
            self._fall_back(batch, solutions, np.flatnonzero(unsolved))
            unsolved = self._unsolved(batch, solutions, magnitude, np.flatnonzero(unsolved))
        return self._refusal(batch, unsolved, refuted, True)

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

    def _infeasible(self, batch: ColumnBatch, suspects: Ints) -> Bools:
        """Which of these columns provably cannot meet their firm limits, all at bound 1."""
        limits = batch.limits
        groups = ranges(limits.group_start[suspects], limits.group_start[suspects + 1])
        groups = groups[limits.elastic[groups] == 0]
        rows = ranges(limits.row_start[groups], limits.row_start[groups + 1])
        group_starts = np.isin(rows, limits.row_start[groups])
        relaxed = ColumnBatch.of(
            batch.outputs, limits.row[rows], limits.weight[rows], group_starts, 0.0, 1.0
        )
        _, floor = self.least(relaxed)
        return np.isin(batch.listed[suspects], relaxed.listed[floor > 1])

    def _fall_back(self, batch: ColumnBatch, solutions: ColumnSolutions, which: Ints) -> None:
        """Solve these positions again with PIQP. Collective."""
        from dphi_mpi.phi_step.backends.with_piqp import PiqpSolver

        wider = batch.with_bounds_times(1 + FALLBACK_WIDENING)
        PiqpSolver(self.columns, self.nominal.cost).solve(wider, solutions, which)

    def _refusal(
        self, batch: ColumnBatch, unsolved: Bools, refuted: Bools, bounded: bool
    ) -> Refusal | None:
        """One refusal for all ranks, naming a refuted or else an unsolved column. Collective."""
        mine = None
        for column in batch.listed[refuted if refuted.any() else unsolved][:1]:
            cause = Cause.BOUND if bounded else Cause.LOCALITY
            mine = Refusal(cause, bool(refuted.any()), (self.columns.label(column),))
        return first_refusal(self.columns.comm, mine)
