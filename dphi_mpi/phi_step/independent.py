"""The Φ step where every column is a problem of its own: ν and L∞ under state feedback."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.bounded import ColumnSolutions
from dphi_mpi.phi_step.backends.base import Backend, ColumnBatch
from dphi_mpi.phi_step.chunker import Shares
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout
from dphi_mpi.phi_step.response import Response, Taps, first_refusal
from dphi_mpi.phi_step.subproblems import Subproblems
from dphi_mpi.problem.arrays import Bools, Floats, Ints, sparse, totals
from dphi_mpi.problem.refusal import Cause, Refusal
from dphi_mpi.problem.tolerances import BOUND_SLACK, MAX_COST_ROOM

_ACTIVE_PRICE = 1e-5  # a limit is active if its price is above this share of the column's cost


class IndependentColumns:
    """The `PhiStep` that solves each column by itself, with an active set of limits.

    A column is solved without limits once. In each step only the limits that it violates are
    imposed, and more are added until it violates none.

    The outputs are the rows of H Φ and, if `with_cost_rows`, those of penalty^½ Φ, which a cost
    other than H2 needs. These arrays have one value per output:

        column   the local column that it belongs to
        of_g     whether it is a row of H Φ, and so gives an entry of G
        factor   from its magnitude to that of G, or to that of the weighted response
        pooled   whether it is bounded in a sum over its column (L∞), not by itself
    """

    def __init__(
        self, columns: LocalColumns, backend: Backend, criterion: str, with_cost_rows: bool = False
    ) -> None:
        stacked = columns.stacked
        self.columns, self.comm = columns, columns.comm
        self.norm = stacked.settings.performance.norm if with_cost_rows else "h2"
        self.with_cost_rows, left = with_cost_rows, stacked.reads
        if with_cost_rows:
            left = sparse(sp.vstack([left, stacked.penalty_root]))
        self.outputs = outputs = columns.outputs(left)
        self.subproblems = Subproblems(columns, backend, outputs)
        if not self.subproblems.certify:
            columns.reduction.spare_memory()
        self.column = outputs.column
        self.of_g: Bools = outputs.row < len(stacked.channels.ids)
        entering = abs(stacked.enters.diagonal()[columns.index])[self.column]
        self.factor = np.where(self.of_g, entering, np.sqrt(columns.variance)[self.column])
        channel = columns.index[self.column[self.of_g]]
        self.layout = MagnitudeLayout(
            stacked, self.comm, criterion, channel, outputs.row[self.of_g]
        )
        self.pooled = np.where(self.of_g, criterion == "linf", self.norm == "linf")
        self._active = np.zeros(len(outputs.row), bool)  # the limits with a price in the last step

    def solve(self, scaling: Floats, bound: float, trial: bool = False) -> Response | Refusal:
        """The cheapest response whose scaled norm is at most `bound`. Collective.

        A cost that is a maximum is minimised first, and then held while the H2 cost is minimised.
        """
        if self.subproblems.refusal is not None:
            return self.subproblems.refusal
        weight = np.zeros(len(self.factor))
        weight[self.of_g] = self.layout.weights(scaling) / bound
        weight *= self.factor
        if self.norm != "h2":
            level = self._least_level(weight)
            if isinstance(level, Refusal):
                return level
            if level > 0:
                weight[~self.of_g] = self.factor[~self.of_g] / (level * (1 + MAX_COST_ROOM))
        return self.cheapest(weight, self.pooled, trial=trial)

    def cheapest(
        self, weight: Floats, pooled: Bools, joint: bool = False, trial: bool = False
    ) -> Response | Refusal:
        """The least H2 cost with every group's weighted magnitudes summing to at most 1.

        A column's pooled rows of G form one group, as do its pooled cost rows, or if `joint` all of
        them together. Any other row is a group by itself. A `trial` is refused without naming a
        node. Collective.
        """
        with self.columns.chunker.alone("Φ step") as shares:
            found, active = self._cheapest_here(weight, pooled, joint, shares)
        if math.isfinite(shares.least):
            mine = found if isinstance(found, Refusal) else None
            refusal = None if trial else first_refusal(self.comm, mine)
            return refusal or Refusal(Cause.BOUND, proved=False, nodes=())
        assert isinstance(found, Response)
        self._active = active
        response = replace(found, cost=shares.total if self.norm == "h2" else shares.largest)
        return self.subproblems.with_least_cost(response, self.subproblems.bound)

    def _cheapest_here(
        self, weight: Floats, pooled: Bools, joint: bool, shares: Shares
    ) -> tuple[Response | Refusal, Bools]:
        """`cheapest` for this rank's columns, and the limits that are then active.

        It sets `shares` to this rank's cost, or its `least` to 0 if there is no response.
        """
        subproblems = self.subproblems
        group_starts = self.group_starts(pooled, joint)
        group = np.cumsum(group_starts) - 1
        magnitude = subproblems.nominal_magnitude.copy()

        def violated() -> Bools:
            return (totals(group, weight * magnitude) > 1 + BOUND_SLACK)[group]

        imposed = violated()
        unsettled = np.bincount(self.column[imposed], minlength=self.columns.count) > 0
        imposed |= self._active & unsettled[self.column] & ~pooled & (weight > 0)
        solutions, price = None, np.zeros(len(weight))
        subproblems.bound = subproblems.nominal_bound.copy()
        while True:
            rows = np.flatnonzero(imposed)
            batch = ColumnBatch.of(self.outputs, rows, weight[rows], group_starts[rows])
            if solutions is None:
                solutions = batch.blank(self.columns)
            else:  # the same columns with more groups: the settled ones keep their taps
                solutions = solutions._replace(price=np.zeros(len(batch.limits.bound)))
            if subproblems.bounds_cost:
                multiplier = np.zeros((len(rows), self.columns.tap_count))
                solutions = solutions._replace(multiplier=multiplier)
            which = np.flatnonzero(unsettled[batch.listed])
            if (refusal := subproblems.solve(batch, solutions, magnitude, which)) is not None:
                shares.least = 0
                return refusal, self._active
            paid = solutions.price[batch.group] * weight[rows] * magnitude[rows]
            redone = unsettled[self.column[rows]]
            price[rows[redone]] = paid[redone]
            added = violated() & ~imposed
            if not added.any():
                break
            imposed |= added
            unsettled = np.bincount(self.column[added], minlength=self.columns.count) > 0
        active = price > _ACTIVE_PRICE * subproblems.nominal.cost[self.column]
        price *= self.columns.variance[self.column]
        response = self._respond(batch.listed, solutions, magnitude, price[self.of_g])
        shares.total = shares.largest = response.cost
        return response, active

    def _respond(
        self,
        listed: Ints,
        solutions: ColumnSolutions,
        magnitude: Floats,
        price: Floats | None = None,
    ) -> Response:
        """The nominal response, with the listed columns replaced by `solutions`."""
        nominal = self.subproblems.nominal
        costs = nominal.cost.copy()
        costs[listed] = solutions.cost
        taps = Taps(self.columns.start, nominal.taps, listed, solutions.taps)
        if not self.columns.exact_costs:
            costs = self.columns.costs(taps.whole())
        return self._response(taps, costs, magnitude, price)

    def measure(self, taps: Floats) -> Response:
        """The cost and magnitude of given taps. Collective."""
        columns, magnitude = self.columns, np.empty(len(self.factor))
        self.subproblems.measure(
            np.arange(columns.count), columns.start[:-1].copy(), taps, magnitude
        )
        mine = self._response(Taps(columns.start, taps), columns.costs(taps), magnitude, None)
        return replace(
            mine, cost=(self.comm.sum if self.norm == "h2" else self.comm.max)(mine.cost)
        )

    def _response(
        self, taps: Taps, costs: Floats, magnitude: Floats, price: Floats | None
    ) -> Response:
        """A response whose cost is still that of this rank alone."""
        magnitude = magnitude * self.factor
        cost = float(costs @ self.columns.variance) if self.norm == "h2" else self._level(magnitude)
        return Response(taps, cost, magnitude[self.of_g], price)

    def _level(self, magnitude: Floats) -> float:
        """This rank's cost, if a maximum: the largest entry or column sum of the cost rows."""
        sums = magnitude[~self.of_g]
        if self.norm != "max":
            sums = totals(self.column[~self.of_g], sums)
        return float(sums.max(initial=0.0))

    def group_starts(self, pooled: Bools, joint: bool) -> Bools:
        """Whether each output is the first of its group, as `cheapest` defines the groups."""
        group_starts = ~pooled | (np.diff(self.column, prepend=-1) > 0)
        if not joint:
            group_starts[1:] |= self.of_g[1:] != self.of_g[:-1]
        return group_starts

    @cached_property
    def _nominal_level(self) -> float:
        """The `_level` over all ranks with no bound. Collective."""
        return self.comm.max(self._level(self.subproblems.nominal_magnitude * self.factor))

    def _least_level(self, weight: Floats) -> float | Refusal:
        """The least `_level` that the bound on G allows, with `weight` on the rows of G."""
        subproblems, of_g = self.subproblems, self.of_g
        magnitude = subproblems.nominal_magnitude.copy()
        unit = self._nominal_level
        if not unit > 0 or math.isinf(unit):
            return 0.0
        weight = np.where(of_g, weight, self.factor / unit)
        # Pooled rows go first, so that the k-th groups of a batch are of like size.
        rows = np.flatnonzero(weight > 0)
        rows = rows[np.lexsort([~self.pooled[rows], self.column[rows]])]
        group_starts = self.group_starts(self.pooled, False)[rows]
        firm = of_g[rows].astype(float)
        batch = ColumnBatch.of(self.outputs, rows, weight[rows], group_starts, firm, 1 - firm)
        with self.columns.chunker.alone("Φ step") as shares:
            mine = subproblems.solve(batch, batch.blank(self.columns), magnitude)
            shares.total, shares.largest = mine is not None, self._level(magnitude * self.factor)
        return (first_refusal(self.comm, mine) if shares.total else None) or shares.largest
