"""Each column's best response to a scaling, where the columns of G are independent.

The rows and the columns of a matrix give the same spectral radius, so L1 is solved as L∞ and then
given its own scaling.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dphi_mpi.d_step.step import DStep
from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.workshop import Workshop
from dphi_mpi.phi_step.backends.base import Request
from dphi_mpi.phi_step.independent import IndependentColumns
from dphi_mpi.phi_step.response import Response
from dphi_mpi.problem.arrays import Floats, ranges, totals


class Replies(NamedTuple):
    """F(v) for the columns that were asked, with 0 for the others."""

    floor: Floats  # per column: a proved lower bound on F(v) / v
    share: Floats  # per entry: the slope of log F in the log of the entry's weight
    request: Request
    multiplier: Floats  # the proof, on the request's weighted rows


def has_independent_margin(workshop: Workshop) -> bool:
    blocks = workshop.settings.uncertainty.blocks is not None
    tied = (blocks and workshop.criterion == "l1") or workshop.extended
    return workshop.columns_of_g and not tied


class Policy:
    """One response per column, each replaced whenever a better one turns up."""

    def __init__(self, workshop: Workshop, with_cost_rows: bool = False) -> None:
        self.workshop, step = workshop, workshop.phi_step
        if not isinstance(step, IndependentColumns) or step.with_cost_rows != with_cost_rows:
            criterion = "nu" if workshop.criterion == "nu" else "linf"
            step = IndependentColumns(workshop.columns, workshop.backend, criterion, with_cost_rows)
        self.step, self.pattern = step, step.pattern
        self.d_step = DStep(step.pattern, workshop.settings, workshop.observer)
        self.taps = step.subproblems.nominal.taps
        self.rows = step.subproblems.nominal_magnitude  # Σp |output|, without E

    @property
    def magnitude(self) -> Floats:
        return (self.rows * self.step.factor)[self.step.of_g]

    @property
    def nominal_cost(self) -> float:
        step = self.step
        return step.network.sum(step.subproblems.nominal.cost @ step.columns.variance)

    def adopt(self, taps: Floats) -> None:
        columns, self.taps, self.rows = self.step.columns, taps, np.empty_like(self.rows)
        self.step.subproblems.measure(np.arange(columns.count), columns.start[:-1], taps, self.rows)

    def improve(self, weight: Floats, pooled: bool) -> Replies:
        """Minimise each column's weighted sum, or largest, of its rows."""
        step, columns = self.step, self.step.columns

        def values(rows: Floats) -> Floats:
            result = np.zeros(columns.count)
            (np.add if pooled else np.maximum).at(result, step.column, weight * rows)
            return result

        before = values(self.rows)
        unit = np.where(before > 0, before, 1.0)
        rows = np.flatnonzero((weight > 0) & (before > 0)[step.column])
        scaled, heads = weight[rows] / unit[step.column[rows]], np.full(len(rows), not pooled)
        request = Request.of(step.outputs, rows, scaled, heads, 0.0, 1.0)
        answers, floors = step.subproblems.least(request)
        found, listed = self.rows.copy(), request.listed
        step.subproblems.measure(listed, answers.place, answers.taps, found)
        better = values(found) < before
        self.rows, self.taps = np.where(better[step.column], found, self.rows), self.taps.copy()
        entries = ranges(columns.start[listed], columns.start[listed + 1])
        kept = np.repeat(better[listed], np.diff(columns.start)[listed])
        self.taps[entries[kept]] = answers.taps[kept]
        floor, share = np.zeros(columns.count), np.zeros(len(weight))
        floor[listed] = floors * unit[listed]
        share[rows] = scaled * self.rows[rows] if pooled else np.nan_to_num(answers.price)
        share /= totals(step.column, share, columns.count).clip(1e-300)[step.column]
        return Replies(floor, share, request, answers.multiplier)

    def reply(self, scaling: Floats) -> Replies:
        """Best responses to a scaling, for the columns where it is not zero."""
        pattern = self.pattern
        own = scaling[pattern.own][pattern.line]
        weight = np.zeros(len(self.rows))
        weight[self.step.of_g] = scaling[pattern.other] / np.where(own > 0, own, np.inf)
        replies = self.improve(weight * self.step.factor, pattern.criterion == "linf")
        return replies._replace(share=replies.share[self.step.of_g])

    def in_own_terms(self, iterate: Iterate, enough: float = 0.0) -> Iterate:
        """An iterate of these columns as one of the workshop's Φ step, with β ≤ `enough` if the
        scaling has to be found anew and that can be had."""
        workshop = self.workshop
        if self.step is workshop.phi_step:
            return iterate
        response = workshop.phi_step.measure(iterate.response.taps.whole())
        if workshop.criterion == "l1":
            guess = workshop.pattern.scaling(self.pattern.diagonal(iterate.scaling))
            scaling, beta = workshop.d_step.reach(response.magnitude, guess, enough)
        else:
            scaling, beta = iterate.scaling, iterate.beta
        return replace(iterate, response=response, scaling=scaling, beta=beta)

    def response(self) -> Response:
        return self.step.measure(self.taps)
