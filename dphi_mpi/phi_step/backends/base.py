"""What the Φ step asks of a back end."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dphi_mpi.kernels.bounded import ColumnSolutions
from dphi_mpi.kernels.layout import Limits
from dphi_mpi.phi_step.columns import LocalColumns, Outputs
from dphi_mpi.problem.arrays import Bools, Floats, Ints, offsets

REFUTED = (
    -1
)  # in `ColumnSolutions.steps`: the library proved that the user's own constraints can't be met


@dataclass(frozen=True)
class ColumnBatch:
    """Minimise each listed column's H2 cost, or its elastic level, under its limits."""

    outputs: Outputs
    listed: Ints  # ascending columns
    limits: Limits

    @classmethod
    def free(cls, outputs: Outputs, listed: Ints) -> ColumnBatch:
        none, zero = np.zeros(0), np.zeros(len(listed) + 1, np.int64)
        return cls(outputs, listed, Limits(zero, none, none, zero[:1], zero[:0], none))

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
        """Rows are in column order. A group starts at each of `heads` and at each new column,
        and takes its bound and elasticity from its first row."""
        column = np.searchsorted(outputs.start, rows, side="right") - 1
        new_column = np.diff(column, prepend=-1) > 0
        first = np.flatnonzero(group_starts | new_column)
        group_start = np.append(np.flatnonzero(new_column[first]), len(first))
        bound, elastic = (np.broadcast_to(value, len(rows))[first] for value in (bound, elastic))
        limits = Limits(group_start, bound, elastic, np.append(first, len(rows)), rows, weight)
        return cls(outputs, column[new_column], limits)

    @property
    def group(self) -> Ints:
        """Each row's group."""
        return np.repeat(np.arange(len(self.limits.bound)), np.diff(self.limits.row_start))

    @property
    def group_position(self) -> Ints:
        """The position in `listed` of each group's column."""
        return np.repeat(np.arange(len(self.listed)), np.diff(self.limits.group_start))

    def blank(self, columns: LocalColumns, multipliers: bool = False) -> ColumnSolutions:
        """ColumnSolutions with every column unsolved, and their entries end to end."""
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
    """Minimises ½ scale · cost + Σ ½ weight · y² − pull · y over each column, y its outputs."""

    def factorise(self, scale: Floats, weight: Floats) -> None:
        """`scale` is per column, `weight` (output rows, T + 1)."""

    def project(
        self,
        linear_term: Floats,
        outputs: Floats,
        cost: Floats | None = None,
        taps: Floats | None = None,
    ) -> None:
        """Write y; and on request each column's H2 cost, and all entries."""


class Backend(Protocol):
    def solve(self, batch: ColumnBatch, solutions: ColumnSolutions, which: Ints) -> None:
        """Fill in the answers at positions `which` of the listed columns. Collective."""

    def projector(self, outputs: Outputs) -> Projector: ...
