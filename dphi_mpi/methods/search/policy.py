"""Each column's best response to a scaling, where the columns of G are independent.

The *best response* of column j to a scaling v is the achievable column with the least Σi v[i] M[i,
j], or under ν the least max over i; F(v)[j] is that least value. A *policy* is one response for
every column. The rows and the columns of a matrix give the same spectral radius, so L1 is solved as
L∞ and then given its own scaling.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dphi_mpi.containment.operator import ExactContainment
from dphi_mpi.d_step.step import DStep
from dphi_mpi.methods.bookmarks import Place
from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.steps import Steps
from dphi_mpi.phi_step.backends.base import ColumnBatch
from dphi_mpi.phi_step.independent import IndependentColumns
from dphi_mpi.phi_step.response import Response, Taps
from dphi_mpi.problem.arrays import Floats, ranges, totals
from dphi_mpi.problem.design import KeyedValues


class BestResponses(NamedTuple):
    """What the best responses prove about F(v). A column that was not asked has zeros."""

    lower_bound: Floats  # per column: a proved lower bound on F(v) / v
    share: Floats  # per entry: the slope of log F in the log of the entry's weight
    batch: ColumnBatch
    multiplier: Floats  # the proof, on the batch's weighted rows


class Policy:
    """One response per column, each replaced whenever a better one turns up."""

    def __init__(self, steps: Steps, with_cost_rows: bool = False) -> None:
        self.steps, step = steps, steps.phi_step
        if not isinstance(step, IndependentColumns) or step.with_cost_rows != with_cost_rows:
            criterion = "nu" if steps.structure.criterion == "nu" else "linf"
            step = IndependentColumns(steps.columns, steps.backend, criterion, with_cost_rows)
        self.step, self.layout = step, step.layout
        self.d_step = DStep(ExactContainment(step), steps.settings, steps.observer)
        self.taps = step.subproblems.nominal.taps
        self.rows = step.subproblems.nominal_magnitude  # Σp |output|, without E

    @property
    def magnitude(self) -> Floats:
        """The entries of M under the present policy."""
        return (self.rows * self.step.factor)[self.step.of_g]

    @property
    def nominal_cost(self) -> float:
        """The H2 cost with no bound on β. Collective."""
        step = self.step
        return step.comm.sum(step.subproblems.nominal.cost @ step.columns.variance)

    def adopt(self, taps: Floats) -> None:
        """Make these taps the policy."""
        columns, self.taps, self.rows = self.step.columns, taps, np.empty_like(self.rows)
        self.step.subproblems.measure(np.arange(columns.count), columns.start[:-1], taps, self.rows)

    def bookmark(
        self, stage: str, scaling: Floats, values: KeyedValues | None = None, **facts: Any
    ) -> None:
        """Set the method's bookmark, with this policy's taps and a scaling of its layout."""
        steps = self.steps
        response = Response(Taps(self.step.columns.start, self.taps), 0.0, None)  # only taps count
        point = Iterate(response, steps.layout.scaling(self.layout.diagonal(scaling)), 0.0)
        steps.bookmarks.set(stage, point, values, **facts)

    def restore(self, place: Place) -> Floats:
        """Adopt the taps that `bookmark` stored, and return its scaling. Collective."""
        self.adopt(place.point.response.taps.whole())
        return self.layout.scaling(self.steps.layout.diagonal(place.point.scaling))

    def improve(self, weight: Floats, pooled: bool) -> BestResponses:
        """Minimise each column's weighted sum of output magnitudes or, unless `pooled`, the
        largest.

        A column keeps its present taps unless the new ones are better.
        """
        step, columns = self.step, self.step.columns

        def values(rows: Floats) -> Floats:
            result = np.zeros(columns.count)
            (np.add if pooled else np.maximum).at(result, step.column, weight * rows)
            return result

        before = values(self.rows)
        unit = np.where(before > 0, before, 1.0)
        rows = np.flatnonzero((weight > 0) & (before > 0)[step.column])
        scaled, group_starts = (
            weight[rows] / unit[step.column[rows]],
            np.full(len(rows), not pooled),
        )
        batch = ColumnBatch.of(step.outputs, rows, scaled, group_starts, 0.0, 1.0)
        solutions, proved = step.subproblems.least(batch)
        found, listed = self.rows.copy(), batch.listed
        step.subproblems.measure(listed, solutions.place, solutions.taps, found)
        better = values(found) < before
        self.rows, self.taps = np.where(better[step.column], found, self.rows), self.taps.copy()
        entries = ranges(columns.start[listed], columns.start[listed + 1])
        kept = np.repeat(better[listed], np.diff(columns.start)[listed])
        self.taps[entries[kept]] = solutions.taps[kept]
        lower, share = np.zeros(columns.count), np.zeros(len(weight))
        lower[listed] = proved * unit[listed]
        share[rows] = scaled * self.rows[rows] if pooled else np.nan_to_num(solutions.price)
        share /= totals(step.column, share, columns.count).clip(1e-300)[step.column]
        return BestResponses(lower, share, batch, solutions.multiplier)

    def respond(self, scaling: Floats) -> BestResponses:
        """Best responses to a scaling, for the columns where it is not zero."""
        layout = self.layout
        own = scaling[layout.own][layout.entry_channels()]
        weight = np.zeros(len(self.rows))
        weight[self.step.of_g] = scaling[layout.other] / np.where(own > 0, own, np.inf)
        responses = self.improve(weight * self.step.factor, layout.criterion == "linf")
        return responses._replace(share=responses.share[self.step.of_g])

    def under_own_criterion(self, iterate: Iterate, enough: float = 0.0) -> Iterate:
        """One of this policy's iterates, measured by the problem's own criterion and norm.

        Under L1 the scaling has to be found anew; that search stops once β ≤ `enough`.
        """
        steps = self.steps
        if self.step is steps.phi_step:
            return iterate
        response = steps.containment.measure(iterate.response.taps.whole())
        if steps.structure.criterion == "l1":
            guess = steps.layout.scaling(self.layout.diagonal(iterate.scaling))
            scaling, beta = steps.d_step.reach(response.magnitude, guess, enough)
        else:
            scaling, beta = iterate.scaling, iterate.beta
        return replace(iterate, response=response, scaling=scaling, beta=beta)

    def response(self) -> Response:
        """The present policy, with its cost and magnitude. Collective."""
        return self.step.measure(self.taps)
