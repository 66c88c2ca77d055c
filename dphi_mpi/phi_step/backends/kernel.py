"""The default back end: the compiled kernels."""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.bounded import ColumnSolutions, solve_batches
from dphi_mpi.kernels.projector import (
    Plan,
    factorise_batches,
    plan_batches,
    project_batches,
    shift_batches,
)
from dphi_mpi.phi_step.backends.base import ColumnBatch
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.phi_step.pool import aligned_pool, run_batches
from dphi_mpi.problem.arrays import Floats, Ints


class KernelBackend:
    """The `Backend` that solves WIDTH columns at a time with `kernels.bounded`."""

    extended = False

    def __init__(self, columns: LocalColumns) -> None:
        self._columns, self._pool = columns, aligned_pool(0)

    def solve(self, batch: ColumnBatch, solutions: ColumnSolutions, which: Ints) -> None:
        """Fill in `solutions` at the positions `which` of the batch. Collective."""
        columns, limits = self._columns, batch.limits
        tolerance = columns.stacked.settings.solver.tolerance
        groups = np.diff(limits.group_start)[which]
        batches = which[columns.reduction.batches(batch.listed[which], groups)]
        problem = (columns.data, batch.outputs.operator, batch.listed, limits)

        def run(left: Ints, pool: Floats) -> tuple[int, int]:
            return solve_batches(*problem, left, tolerance, pool, solutions)

        self._pool = run_batches(run, batches, self._pool, columns.chunker)

    def projector(self, outputs: Outputs) -> KernelProjector:
        """ADMM's column update for these outputs, on all of the rank's columns."""
        return KernelProjector(self._columns, outputs, np.arange(self._columns.count))


def new_plan(columns: LocalColumns, outputs: Outputs, members: Ints) -> Plan:
    """A plan with its memory, for these batches of columns, (batches, WIDTH)."""
    shape, kind = (np.zeros((len(members), size), np.int64) for size in (8, columns.tap_count))
    plan = Plan(members, outputs.start, shape, kind, aligned_pool(0), aligned_pool(0))
    kept, spare = plan_batches(columns.data, plan)
    return plan._replace(kept=aligned_pool(kept), spare=aligned_pool(spare))


class KernelProjector:
    """The `Projector` of `kernels.projector`, on the `listed` columns."""

    def __init__(self, columns: LocalColumns, outputs: Outputs, listed: Ints) -> None:
        self._data, self._operator, self._packed = columns.data, outputs.operator, False
        self._plan = new_plan(columns, outputs, listed[columns.reduction.batches(listed)])

    def factorise(self, scale: Floats, weight: Floats) -> None:
        """Set the quadratic part: `scale` per column, and `weight` as (output rows, T + 1)."""
        factorise_batches(self._data, self._operator, self._plan, scale, weight, self._packed)
        self._packed = True

    def project(
        self,
        linear_term: Floats,
        outputs: Floats,
        cost: Floats | None = None,
        taps: Floats | None = None,
    ) -> None:
        """Write the minimiser's y to `outputs`, and its H2 `cost` and `taps` if given."""
        cost, taps = (
            np.zeros(0) if cost is None else cost,
            linear_term[:0] if taps is None else taps,
        )
        project_batches(self._data, self._plan, linear_term, 1.0, outputs, cost, taps)

    def direction(self, linear_term: Floats, outputs: Floats, cost: Floats | None = None) -> None:
        """As `project`, but over the differences between achievable columns."""
        cost = np.zeros(0) if cost is None else cost
        project_batches(self._data, self._plan, linear_term, 0.0, outputs, cost, linear_term[:0])

    def shift(self, weight: Floats, point: Floats) -> None:
        """Replace `point` by the move to the nearest outputs, in the factorised `weight`."""
        shift_batches(self._plan, weight, point)
