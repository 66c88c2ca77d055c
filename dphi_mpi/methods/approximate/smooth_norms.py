"""Row sums, column sums and peaks of the windows' magnitudes, in a form that has a gradient."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.approximate.impulses import Inputs
from dphi_mpi.containment.approximate.magnitudes import Magnitudes
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats, Sparse, entry_rows, totals

POWER = 48  # a maximum is replaced by the p-norm with this p


class SmoothNorms:
    """`LoopBounds.norms` without the tail, and with a p-norm in place of each peak. Collective.

    `values` has one figure for each owned output under l1, and otherwise for each owned input.
    `weights` are on the other side.
    """

    def __init__(
        self, magnitudes: Magnitudes, inputs: Inputs, norm: str, weights: Floats | None = None
    ) -> None:
        if weights is None:
            weights = np.ones(len(inputs.scale) if norm == "l1" else magnitudes.size)
        self._magnitudes, self._inputs, self._norm, self._weights = (
            magnitudes,
            inputs,
            norm,
            weights,
        )
        matrix = magnitudes.matrix
        self._impulse = entry_rows(matrix)
        if norm == "l1":
            self._on_impulses = inputs.on_impulses(weights)
            self.values = magnitudes.row_sums(self._on_impulses)
            return
        self._on_entries = magnitudes.known(weights)[matrix.indices]
        terms = matrix.data * self._on_entries
        if norm != "linf":
            peaks = magnitudes.column_peaks(weights).clip(1e-300)
            ratio = (terms / peaks[self._impulse]).clip(1e-4)
            powers = totals(self._impulse, ratio**POWER, inputs.impulses).clip(1e-300)
            slopes = ratio ** (POWER - 1) * (powers ** (1 / POWER - 1))[self._impulse]
            self._on_entries, terms = self._on_entries * slopes, terms * slopes
        self.values = inputs.of_impulses(totals(self._impulse, terms, inputs.impulses))

    def slopes(self, on_values: Floats) -> tuple[Sparse, Floats]:
        """The slopes of Σ on_values · values: in the magnitudes, and in the log of the weights."""
        magnitudes, matrix = self._magnitudes, self._magnitudes.matrix
        if self._norm == "l1":
            entries = self._on_impulses[self._impulse] * magnitudes.known(on_values)[matrix.indices]
            in_weights = self._weights * self._inputs.of_impulses(magnitudes.column_sums(on_values))
        else:
            entries = self._inputs.on_impulses(on_values)[self._impulse] * self._on_entries
            shares = totals(matrix.indices, entries * matrix.data, matrix.shape[1])
            in_weights = magnitudes.totals(shares)
        return sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape), in_weights


class SmoothPeak:
    """The p-norm of all ranks' values. Its sum travels with the next reduction. Collective.

    `unit` is the same on all ranks, and near enough to the largest value that no power overflows.
    """

    def __init__(self, comm: Communicator, values: Floats, unit: float) -> None:
        self._unit, self._ratio = unit, (values / unit).clip(1e-4, 1e4)
        self._total = comm.defer((self._ratio**POWER).sum(), "sum")

    @property
    def value(self) -> float:
        """The norm."""
        return float(self._unit * self._total.value ** (1 / POWER))

    @property
    def slopes(self) -> Floats:
        """The slope of its log in each of this rank's values."""
        return self._ratio ** (POWER - 1) / (self._total.value * self._unit)
