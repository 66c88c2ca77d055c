"""What the back ends share that hand one column at a time to a library."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dphi_mpi.kernels.bounded import ColumnSolutions
from dphi_mpi.phi_step.backends.base import REFUTED, ColumnBatch
from dphi_mpi.phi_step.backends.reduced import ReducedColumn
from dphi_mpi.phi_step.columns import LocalColumns, Outputs
from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse, sparse

OVERSHOOT = 2e-8  # how far past its limits an answer may be; the caller allows a little more


class Subspace:
    """A column's achievable responses, in the variables z of its reduced problem."""

    def __init__(self, columns: LocalColumns, column: int) -> None:
        self.column, self.reduced = column, ReducedColumn.of(columns, column)
        self.basis, self.dynamics = self.reduced.basis, self.reduced.dynamics
        self.hessian = sparse(self.basis.T @ self.reduced.penalty @ self.basis)
        self.size = self.basis.shape[1]

    @cached_property
    def _normal(self) -> sp.linalg.SuperLU:
        return splu(sp.csc_array(self.dynamics @ self.dynamics.T))

    def nearest(self, z: Floats) -> Floats:
        """A library meets equalities to its tolerance; this meets them to rounding error."""
        if len(self.reduced.impulse) == 0:
            return z
        return z - self.dynamics.T @ self._normal.solve(self.dynamics @ z - self.reduced.impulse)

    def cost(self, z: Floats) -> float:
        return float(z @ (self.hessian @ z))

    def taps(self, z: Floats) -> Floats:
        return (self.basis @ z).reshape(-1, self.reduced.tap_count)

    def outputs(self, outputs: Outputs) -> Sparse:
        """The map from z to all of the column's outputs, row after row."""
        rows = np.arange(*outputs.start[self.column : self.column + 2])
        return sparse(self.reduced.outputs(outputs.operator, rows) @ self.basis)


@dataclass(frozen=True)
class ColumnLimits:
    """In each group, Σ weight · |output| ≤ bound + elastic · s."""

    row: Ints  # among the column's own outputs
    weight: Floats
    group: Ints  # of each row, ascending
    bound: Floats
    elastic: Floats

    def excess(self, weighted: Floats) -> Floats:
        """How far each firm group is over its bound, for weighted outputs (rows, taps)."""
        sums = np.bincount(self.group, abs(weighted).sum(axis=1), len(self.bound))
        return np.where(self.elastic == 0, sums - self.bound, 0.0)

    def broken(self, weighted: Floats) -> Bools:
        return ~(self.excess(weighted) <= OVERSHOOT * self.bound)


class Solution(NamedTuple):
    """The price and the multiplier are slopes of the H2 cost, or of the level if there is one."""

    z: Floats
    gap: float
    price: Floats  # per group
    multiplier: Floats  # (rows, taps)


class Refuted(Exception):
    """The library has proved that the user's constraints cannot be met."""


class Projection(Protocol):
    """One column's share of a `Projector`, on flat arrays."""

    seen: Sparse  # from z to the outputs

    @property
    def space(self) -> Subspace: ...

    def factorise(self, scale: float, weight: Floats) -> None: ...

    def solve(self, linear_term: Floats) -> Floats:
        """z, with NaN if the library fails."""


class LibraryBackend(ABC):
    def __init__(self, columns: LocalColumns) -> None:
        self.columns, self.tolerance = columns, columns.stacked.settings.solver.tolerance

    @abstractmethod
    def space(self, column: int) -> Subspace: ...

    @abstractmethod
    def cheapest(self, space: Subspace, outputs: Outputs, limits: ColumnLimits) -> Solution | None:
        """None if the library does not get there."""

    @abstractmethod
    def projection(self, space: Subspace, outputs: Outputs) -> Projection: ...

    def solve(self, batch: ColumnBatch, solutions: ColumnSolutions, which: Ints) -> None:
        for chunk in self.columns.chunker.chunks("Φ step", len(which)):
            for position in which[chunk]:
                self._answer(batch, position, solutions)

    def _answer(self, batch: ColumnBatch, position: int, solutions: ColumnSolutions) -> None:
        given, space = batch.limits, self.space(batch.listed[position])
        groups = slice(*given.group_start[position : position + 2])
        starts = given.row_start[groups.start : groups.stop + 1]
        rows = slice(starts[0], starts[-1])
        limits = ColumnLimits(
            given.row[rows] - batch.outputs.start[space.column],
            given.weight[rows],
            np.repeat(np.arange(len(starts) - 1), np.diff(starts)),
            given.bound[groups],
            given.elastic[groups],
        )
        try:
            found = self.cheapest(space, batch.outputs, limits)
        except Refuted:
            found, solutions.steps[position] = None, REFUTED
        z = np.zeros(space.size) if found is None else found.z
        taps, place = space.taps(z), solutions.place[position]
        solutions.taps[place : place + len(taps)] = taps
        solutions.cost[position], solutions.gap[position] = space.cost(z), np.inf
        if found is not None:
            solutions.gap[position], solutions.price[groups] = found.gap, found.price
            if len(solutions.multiplier):
                solutions.multiplier[rows] = found.multiplier

    def projector(self, outputs: Outputs) -> LibraryProjector:
        projections = [
            self.projection(self.space(column), outputs)
            for chunk in self.columns.chunker.chunks("set-up", self.columns.count)
            for column in range(chunk.start, chunk.stop)
        ]
        return LibraryProjector(self.columns, outputs, projections)


class LibraryProjector:
    def __init__(self, columns: LocalColumns, outputs: Outputs, parts: list[Projection]) -> None:
        self._columns, self._parts = columns, parts
        self._rows = [slice(*outputs.start[k : k + 2]) for k in range(len(parts))]

    def factorise(self, scale: Floats, weight: Floats) -> None:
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
        for column, (part, rows) in enumerate(zip(self._parts, self._rows, strict=True)):
            space = part.space
            z = space.nearest(part.solve(linear_term[rows].ravel())) if space.size else np.zeros(0)
            outputs[rows] = (part.seen @ z).reshape(-1, outputs.shape[1])
            if cost is not None:
                cost[column] = space.cost(z)
            if taps is not None:
                taps[slice(*self._columns.start[column : column + 2])] = space.taps(z)
