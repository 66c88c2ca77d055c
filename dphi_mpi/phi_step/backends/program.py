"""One column's problem, in the form that every library back end is given.

    minimise    z' H z,   or the level s if some group is elastic
    subject to  dynamics · z = impulse,
                Σ |g| ≤ bound + elastic · s   in each group,   where g = C z

Here z are the coordinates of the column's `Subspace`, and z' H z is its H2 cost. g holds the
weighted outputs, and a group's sum runs over its rows and all taps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.bounded import ColumnSolutions
from dphi_mpi.phi_step.backends.base import ColumnBatch
from dphi_mpi.phi_step.backends.subspace import Subspace
from dphi_mpi.problem.arrays import Bools, Floats, Ints, Sparse, identity, sparse
from dphi_mpi.problem.tolerances import LIBRARY_OVERSHOOT


class Solution(NamedTuple):
    """A solved column. Its multipliers are in units of the H2 cost, or of the level if elastic."""

    z: Floats
    gap: float  # a bound on the cost's relative excess over the optimum
    price: Floats  # the Lagrange multiplier of each group's bound
    multiplier: Floats  # (rows, T + 1): the Lagrange multiplier of g = C z


class StandardForm(NamedTuple):
    """minimise ½ x' hessian x + linear' x, subject to inequality · x ≤ upper.

    The unknown is x = (v, s, t): the column's coordinates, the level, and t ≥ |g|. The inequalities
    are g − t ≤ 0, then −g − t ≤ 0, then Σ t − elastic · s ≤ bound for each group.
    """

    hessian: Sparse
    linear: Floats
    inequality: Sparse
    upper: Floats


class ColumnProgram:
    """The problem of the column at `position` in a batch, whose achievable set is `space`."""

    def __init__(self, space: Subspace, batch: ColumnBatch, position: int) -> None:
        limits = batch.limits
        self.space, self.outputs, self._position = space, batch.outputs, position
        self._groups = groups = slice(*limits.group_start[position : position + 2])
        starts = limits.row_start[groups.start : groups.stop + 1]
        self._rows = rows = slice(starts[0], starts[-1])
        # Per bounded row: its place among the column's outputs, its weight, and its group.
        self.row: Ints = limits.row[rows] - batch.outputs.start[space.column]
        self.weight: Floats = limits.weight[rows]
        self.group: Ints = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        # Per group.
        self.bound: Floats = limits.bound[groups]
        self.elastic: Floats = limits.elastic[groups]
        self.minimises_level = bool(self.elastic.any())

    def output_matrix(self) -> Sparse:
        """C, the map from z to the weighted outputs: row after row, T + 1 taps each."""
        weight = sp.diags_array(self.weight.repeat(self.space.tap_count))
        return weight @ self.space.output_matrix(self.outputs, self.row)

    def excess(self, g: Floats) -> Floats:
        """How far each group is over its bound, for g of shape (rows, T + 1); 0 if elastic."""
        sums = np.bincount(self.group, abs(g).sum(axis=1), len(self.bound))
        return np.where(self.elastic == 0, sums - self.bound, 0.0)

    def violated(self, g: Floats) -> Bools:
        """Which groups exceed their bound by more than a library may."""
        return ~(self.excess(g) <= LIBRARY_OVERSHOOT * self.bound)

    def standard_form(
        self, hessian: Sparse, matrix: Sparse, offset: Floats | None = None
    ) -> StandardForm:
        """The program as a QP, in any coordinates v in which g = matrix · v + offset.

        `hessian` is that of the objective in (v, s), at the scale that suits the library. If v is
        z, the caller adds the subspace's equalities.
        """
        count, size = matrix.shape
        offset = np.zeros(count) if offset is None else offset
        members = (self.group.repeat(self.space.tap_count), np.arange(count))
        sums = sp.csr_array((np.ones(count), members), (len(self.bound), count))
        one, level = identity(count), sparse(-self.elastic[:, None])
        blocks = [[matrix, None, -one], [-matrix, None, -one], [None, level, sums]]
        return StandardForm(
            sparse(sp.block_diag([hessian, sp.csr_array((count, count))])),
            np.r_[np.zeros(size), float(self.minimises_level), np.zeros(count)],
            sp.block_array(blocks, format="csr"),
            np.r_[-offset, offset, self.bound],
        )

    def multipliers(self, dual: Floats) -> tuple[Floats, Floats]:
        """A `Solution`'s price and multiplier, from those of the standard form's inequalities."""
        count = len(self.row) * self.space.tap_count
        above, below, price = np.split(dual, [count, 2 * count])
        return price, (above - below).reshape(-1, self.space.tap_count)

    def record(self, found: Solution | None, solutions: ColumnSolutions) -> None:
        """Enter the column in its batch's solutions. With `None` it is marked as unsolved."""
        space, position = self.space, self._position
        z = np.zeros(space.size) if found is None else found.z
        taps, place = space.taps(z), solutions.place[position]
        solutions.taps[place : place + len(taps)] = taps
        solutions.cost[position], solutions.gap[position] = space.cost(z), np.inf
        if found is not None:
            solutions.gap[position], solutions.price[self._groups] = found.gap, found.price
            if len(solutions.multiplier):
                solutions.multiplier[self._rows] = found.multiplier
