"""The bounds of docs/approximate.md on the true closed loop, from the windows' M₀ and N."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dphi_mpi.problem.arrays import Floats
from dphi_mpi.results.verify.impulses import OwnedImpulses
from dphi_mpi.results.verify.responses import Responses
from dphi_mpi.results.verify.series import NoBoundError, upper_sum
from dphi_mpi.results.verify.spread_matrix import SpreadMatrix
from dphi_mpi.results.verify.view import View, largest


class Estimate(NamedTuple):
    """A figure of the windows, and the range that holds the true loop's."""

    value: float
    low: float
    high: float


class Bounds:
    """The figures of a loop. Every method is collective, and may raise `NoBoundError`.

    With `size`, a Δ of that size is closed around the loop: what it feeds back is one more source
    of fresh impulses, beside what the windows drop.
    """

    def __init__(
        self, view: View, impulses: OwnedImpulses, responses: Responses, size: float = 0
    ) -> None:
        self._view, self._comm, self._size = view, view.comm, size
        self._impulses, self._responses = impulses, responses
        self._truncation = view.problem.truncation

    def _returned(self, amounts: Floats) -> Floats:
        """N times a vector: the fresh impulses that these amounts of the impulses cause."""
        fresh = self._responses.dropped.transposed_times(amounts)
        if self._size:
            read = self._responses.channels.transposed_times(amounts)
            fresh += self._size * self._impulses.channels.transposed_times(read)
        return fresh

    def _passed_on(self, figures: Floats) -> Floats:
        """Nᵀ times a vector: for each impulse, the figures of the fresh ones that it causes."""
        passed = self._responses.dropped.times(figures)
        if self._size:
            entered = self._impulses.channels.times(figures)
            passed += self._size * self._responses.channels.times(entered)
        return passed

    def prove_stable(self) -> None:
        """Find a p > 0 with Nᵀ p < p."""
        upper_sum(self._passed_on, np.ones(len(self._impulses.number)), self._comm)

    def _peak(self, values: Floats) -> float:
        return self._comm.max(largest(values))

    def _hold_factor(self, unit_response: Floats) -> float:
        """δ / (1 − κ), where κ is δ times the largest of `unit_response`."""
        kappa = self._truncation * self._peak(unit_response)
        if not kappa < 1:
            raise NoBoundError
        return self._truncation / (1 - kappa)

    def _column_tails(self, figures: Floats) -> Floats:
        """How far the true figure of each impulse can be from that of its window."""
        tails = self._passed_on(upper_sum(self._passed_on, figures, self._comm))
        if self._truncation:
            actual, unit = self._responses.actual, self._impulses.disturbances
            sizes = upper_sum(self._passed_on, actual.times(np.ones(actual.columns)), self._comm)
            tails += self._hold_factor(unit * sizes) * sizes * self._peak(unit * (figures + tails))
        return tails

    def _row_tails(self, amounts: Floats) -> Floats:
        """The amounts of impulses whose windows bound what the windows of `amounts` leave out."""
        tails = upper_sum(self._returned, self._returned(amounts), self._comm)
        if self._truncation:
            sizes = self._responses.actual.transposed_times
            unit = upper_sum(self._returned, self._impulses.disturbances, self._comm)
            tails += self._hold_factor(sizes(unit)) * self._peak(sizes(amounts + tails)) * unit
        return tails

    def _norm(
        self, norm: str, outputs: SpreadMatrix, left: Floats, inputs: SpreadMatrix, right: Floats
    ) -> Estimate:
        """The largest row sum (l1), column sum (linf) or entry of diag(left) M diag(right)."""
        if norm == "l1":
            amounts = inputs.transposed_times(right)
            both = amounts, self._row_tails(amounts)
            value, tail = (left * outputs.transposed_times(some) for some in both)
        else:
            figures = outputs.times(left) if norm == "linf" else outputs.largest_times(left)
            both = figures, self._column_tails(figures)
            value, tail = (right * inputs.times(some) for some in both)
        ends = value, np.maximum(value - tail, 0), value + tail
        return Estimate(*self._comm.reduce([largest(end) for end in ends], "max").tolist())

    def _weighted_norm(self, norm: str) -> Estimate:
        outputs, columns = self._responses.weighted, self._view.columns
        left, right = np.ones(outputs.columns), np.ones(columns.mine.sum())
        return self._norm(norm, outputs, left, self._impulses.weighted, right)

    def beta(self, scaling: Floats) -> Estimate:
        """‖D M D⁻¹‖, for D's diagonal on the owned channels."""
        outputs, inputs = self._responses.channels, self._impulses.channels
        return self._norm(self._view.criterion, outputs, scaling, inputs, 1 / scaling)

    def cost(self) -> Estimate:
        """The problem's norm of the response from the weighted disturbances, squared for H2."""
        if self._view.norm != "h2":
            return self._weighted_norm(self._view.norm)
        roots, inputs = np.sqrt(self._responses.energy), self._impulses.weighted
        value, tail = inputs.times(roots), inputs.times(self._column_tails(roots))
        ends = value, np.maximum(value - tail, 0), value + tail
        return Estimate(*self._comm.reduce([end @ end for end in ends], "sum").tolist())

    def worst_gain(self, size: float) -> float:
        """A bound on the gain under every Δ of this size; infinite if none can be proved."""
        closed = Bounds(self._view, self._impulses, self._responses, size)
        try:
            closed.prove_stable()
            return closed._weighted_norm("linf" if self._view.criterion == "linf" else "l1").high
        except NoBoundError:
            return math.inf
