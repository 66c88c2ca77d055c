"""One listed column of a request as a quadratic program in standard form."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.bounded import TIE_BREAK, ColumnSolutions
from dphi_mpi.phi_step.backends.base import ColumnBatch
from dphi_mpi.phi_step.backends.reduced import ReducedColumn
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.problem.arrays import Floats, identity, sparse


class Program:
    """minimise ½ x' hessian x + linear' x, with equality @ x = impulse and inequality @ x ≤ upper.

    x is (z, t, s), and the inequalities are g − t ≤ 0, −g − t ≤ 0 and then the groups' sums.
    """

    def __init__(
        self, columns: LocalColumns, batch: ColumnBatch, position: int, size: float
    ) -> None:
        """`size` is about the column's H2 cost, which is scaled to be near 1."""
        limits, self.position = batch.limits, position
        self.column = column = ReducedColumn.of(columns, batch.listed[position])
        self.groups = groups = slice(*limits.group_start[position : position + 2])
        self.rows = rows = slice(limits.row_start[groups.start], limits.row_start[groups.stop])
        weight = sp.diags_array(np.repeat(limits.weight[rows], column.tap_count))
        g = weight @ column.outputs(batch.outputs.operator, limits.row[rows]) @ column.basis
        count, elastic = g.shape[0], limits.elastic[groups]
        self.elastic = bool(elastic.any())
        self.unit = 1.0 if self.elastic else size
        scale = (TIE_BREAK if self.elastic else 2.0) / size
        cost = scale * column.basis.T @ column.penalty @ column.basis
        rest = count + 1
        last = sp.csr_array(([float(not self.elastic)], ([count], [count])), (rest, rest))
        self.hessian = sp.csc_matrix(sp.block_diag([cost, last]))
        self.linear = np.append(np.zeros(self.hessian.shape[0] - 1), float(self.elastic))
        nothing = sp.csr_array((len(column.impulse), rest))
        self.equality = sp.csc_matrix(sp.hstack([column.dynamics, nothing]))
        self.impulse = column.impulse
        ends = (limits.row_start[groups.start : groups.stop + 1] - rows.start) * column.tap_count
        sums = sp.csr_array((np.ones(count), np.arange(count), ends), (len(elastic), count))
        one, level = identity(count), sparse(-elastic[:, None])
        blocks = [[g, -one, None], [-g, -one, None], [None, sums, level]]
        self.inequality = sp.csc_matrix(sp.block_array(blocks))
        self.upper = np.append(np.zeros(2 * count), limits.bound[groups])

    def record(self, x: Floats, dual: Floats, gap: float, solutions: ColumnSolutions) -> None:
        """Enter a solution, with the inequalities' multipliers, into `answers`."""
        column, place = self.column, solutions.place[self.position]
        flat = column.basis @ x[: column.basis.shape[1]]
        taps = flat.reshape(-1, column.tap_count)
        solutions.taps[place : place + len(taps)] = taps
        solutions.cost[self.position], solutions.gap[self.position] = (
            flat @ column.penalty @ flat,
            gap,
        )
        count = (self.rows.stop - self.rows.start) * column.tap_count
        solutions.price[self.groups] = self.unit * dual[2 * count :]
        if len(solutions.multiplier):
            net = dual[:count] - dual[count : 2 * count]
            solutions.multiplier[self.rows] = self.unit * net.reshape(-1, column.tap_count)
