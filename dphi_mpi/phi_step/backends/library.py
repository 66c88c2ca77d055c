"""The base classes of the back ends that give one column at a time to a library."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from dphi_mpi.kernels.bounded import ColumnSolutions
from dphi_mpi.phi_step.backends.base import REFUTED, ColumnBatch
from dphi_mpi.phi_step.backends.program import ColumnProgram, Solution
from dphi_mpi.phi_step.backends.subspace import Subspace
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.problem.arrays import Floats, Ints, Sparse


class Refuted(Exception):
    """The library has proved that the user's constraints cannot be met."""


class Projection(Protocol):
    """A `Projector` for one column. Its arrays are flat: row after row, T + 1 taps each."""

    to_outputs: Sparse  # from z to the outputs

    @property
    def space(self) -> Subspace:
        """The column's achievable responses."""

    def factorise(self, scale: float, weight: Floats) -> None:
        """Set the weights of the H2 cost and of the squared outputs."""

    def solve(self, linear_term: Floats) -> Floats:
        """The minimiser z, which is NaN if the library fails."""


class LibrarySolver(ABC):
    """Solves a batch by giving each column's `ColumnProgram` to `solve_column`."""

    def __init__(self, columns: LocalColumns) -> None:
        self.columns, self.tolerance = columns, columns.stacked.settings.solver.tolerance

    def space(self, column: int) -> Subspace:
        """A local column's achievable responses. They are built anew, to save memory."""
        return Subspace(self.columns, column)

    def program(self, batch: ColumnBatch, position: int) -> ColumnProgram:
        """The problem of the column at this position in the batch."""
        return ColumnProgram(self.space(batch.listed[position]), batch, position)

    @abstractmethod
    def solve_column(self, program: ColumnProgram) -> Solution | None:
        """The optimum, or None if the library does not converge. It may raise `Refuted`."""

    def solve(self, batch: ColumnBatch, solutions: ColumnSolutions, which: Ints) -> None:
        """Fill in `solutions` at the positions `which` of the batch. Collective."""
        for chunk in self.columns.chunker.chunks("Φ step", len(which)):
            for position in which[chunk]:
                program = self.program(batch, position)
                try:
                    found = self.solve_column(program)
                except Refuted:
                    found, solutions.steps[position] = None, REFUTED
                program.record(found, solutions)


class LibraryBackend(LibrarySolver):
    """A full `Backend`: a library solver that can also make ADMM's column update."""

    extended = False

    @abstractmethod
    def projection(self, space: Subspace, outputs: Outputs) -> Projection:
        """One column's part of `projector`."""

    def projector(self, outputs: Outputs) -> LibraryProjector:
        """ADMM's column update for these outputs. Collective."""
        projections = [
            self.projection(self.space(column), outputs)
            for chunk in self.columns.chunker.chunks("set-up", self.columns.count)
            for column in range(chunk.start, chunk.stop)
        ]
        return LibraryProjector(self.columns, outputs, projections)


class LibraryProjector:
    """The `Projector` made of one `Projection` for each of the rank's columns."""

    def __init__(self, columns: LocalColumns, outputs: Outputs, parts: list[Projection]) -> None:
        self._columns, self._parts = columns, parts
        self._rows = [slice(*outputs.start[k : k + 2]) for k in range(len(parts))]

    def factorise(self, scale: Floats, weight: Floats) -> None:
        """Set the quadratic part: `scale` per column, and `weight` as (output rows, T + 1)."""
        for column, part in enumerate(self._parts):
            if part.space.size:
                part.factorise(scale[column], weight[self._rows[column]].ravel())

    def project(
        self,
        linear_term: Floats,
        outputs: Floats,
        cost: Floats | None = None,
        taps: Floats | None = None,
    ) -> None:
        """Write the minimiser's y to `outputs`, and its H2 `cost` and `taps` if given."""
        for column, (part, rows) in enumerate(zip(self._parts, self._rows, strict=True)):
            space = part.space
            z = space.nearest(part.solve(linear_term[rows].ravel())) if space.size else np.zeros(0)
            outputs[rows] = (part.to_outputs @ z).reshape(-1, outputs.shape[1])
            if cost is not None:
                cost[column] = space.cost(z)
            if taps is not None:
                taps[slice(*self._columns.start[column : column + 2])] = space.taps(z)
