"""What the Φ step asks of a back end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dphi_mpi.kernels.bounded import ColumnSolutions
from dphi_mpi.kernels.layout import GroupLimits
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.problem.arrays import Bools, Floats, Ints, offsets

# In `ColumnSolutions.steps`: a library proved that the user's own constraints cannot be met.
REFUTED = -1


@dataclass(frozen=True)
class ColumnBatch:
    """Some columns, each to be minimised under its `limits`: in H2 cost, or in level if elastic."""

    outputs: Outputs
    listed: Ints  # the local columns to solve, ascending; a *position* indexes this
    limits: GroupLimits

    @classmethod
    def free(cls, outputs: Outputs, listed: Ints) -> ColumnBatch:
        """The listed columns with no limits."""
        none, zero = np.zeros(0), np.zeros(len(listed) + 1, np.int64)
        return cls(outputs, listed, GroupLimits(zero, none, none, zero[:1], zero[:0], none))

    @classmethod
    def of(
        cls,
        outputs: Outputs,
        rows: Ints,
        weight: Floats,
        group_starts: Bools,
        bound: float | Floats = 1.0,
        elastic: float | Floats = 0.0,
    ) -> ColumnBatch:
        """The batch that bounds these `rows` of the outputs, which must be in column order.

        A group starts at each row where `group_starts` is true, and at each new column. It takes
        its `bound` and `elastic` from its first row.
        """
        column = np.searchsorted(outputs.start, rows, side="right") - 1
        new_column = np.diff(column, prepend=-1) > 0
        first = np.flatnonzero(group_starts | new_column)
        group_start = np.append(np.flatnonzero(new_column[first]), len(first))
        bound, elastic = (np.broadcast_to(value, len(rows))[first] for value in (bound, elastic))
        limits = GroupLimits(group_start, bound, elastic, np.append(first, len(rows)), rows, weight)
        return cls(outputs, column[new_column], limits)

    def with_bounds_times(self, factor: float) -> ColumnBatch:
        """The same batch, with every group's bound multiplied by `factor`."""
        return replace(self, limits=self.limits._replace(bound=self.limits.bound * factor))

    @property
    def group(self) -> Ints:
        """Each row's group."""
        return np.repeat(np.arange(len(self.limits.bound)), np.diff(self.limits.row_start))

    @property
    def group_position(self) -> Ints:
        """The position in `listed` of each group's column."""
        return np.repeat(np.arange(len(self.listed)), np.diff(self.limits.group_start))

    def blank(self, columns: LocalColumns, multipliers: bool = False) -> ColumnSolutions:
        """Room for the batch's solutions, with every column marked as unsolved."""
        places, count = offsets(np.diff(columns.start)[self.listed]), len(self.listed)
        return ColumnSolutions(
            place=places[:-1],
            taps=np.empty((places[-1], columns.tap_count)),
            cost=np.zeros(count),
            gap=np.full(count, np.inf),
            steps=np.zeros(count, np.int64),
            price=np.zeros(len(self.limits.bound)),
            multiplier=np.zeros((len(self.limits.row) * multipliers, columns.tap_count)),
        )


class Projector(Protocol):
    """ADMM's column update, with y a column's outputs. Over each column it minimises

    ½ scale · H2 cost + Σ ½ weight · y² − linear_term · y
    """

    def factorise(self, scale: Floats, weight: Floats) -> None:
        """Set the quadratic part: `scale` per column, and `weight` as (output rows, T + 1)."""

    def project(
        self,
        linear_term: Floats,
        outputs: Floats,
        cost: Floats | None = None,
        taps: Floats | None = None,
    ) -> None:
        """Write the minimiser's y to `outputs`, and its H2 `cost` and `taps` if given."""


class Backend(Protocol):
    """A solver for a rank's columns, under limits and inside ADMM."""

    extended: bool  # whether it adds a user's own constraints or costs

    def solve(self, batch: ColumnBatch, solutions: ColumnSolutions, which: Ints) -> None:
        """Fill in `solutions` at the positions `which` of the batch. Collective."""

    def projector(self, outputs: Outputs) -> Projector:
        """ADMM's column update for these outputs. Collective."""
