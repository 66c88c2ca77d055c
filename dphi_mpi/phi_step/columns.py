"""The achievable responses of a rank's columns, as models that the kernels can solve."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.layout import Columns, Csr
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.entries import PatchEntries, positive
from dphi_mpi.phi_step.reduction import Reduction
from dphi_mpi.phi_step.repair import repair
from dphi_mpi.phi_step.response import Response
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import Bools, Floats, Ints, is_diagonal


class LocalColumns(PatchEntries):
    """A rank's columns of Φ under exact containment, with their constraints eliminated.

    reduction    their reduced models, and each one's cheapest response
    unreachable  a refusal, if some column has no local response; the same on all ranks
    """

    def __init__(self, stacked: Stacked, chunker: Chunker) -> None:
        super().__init__(stacked, chunker)
        self.variance: Floats = stacked.variance.diagonal()[self.index]
        patches, patch, members = self._lay_out()
        self._penalty, self._real_terms = self._definite_penalty()
        self._reduce(patches, patch, members)

    def _reduce(self, patches: Csr, patch: Ints, members: Ints) -> None:
        self.reduction = Reduction(self, self._penalty, patches, patch, members)
        self.unreachable = repair(self.reduction)

    @property
    def data(self) -> Columns:
        """The columns in the form that the kernels read."""
        return self.reduction.data

    def forbid(self, entries: Bools) -> None:
        """Hold these entries at zero from now on, with a new `reduction`. Collective."""
        distance = np.where(entries, np.inf, self.reduction.original.distance)
        patches = Csr(self.start, self.signal, distance)
        self._reduce(patches, np.arange(self.count), np.arange(len(self.signal)))

    def costs(self, taps: Floats, raised: bool = False) -> Floats:
        """Each column's H2 cost at unit variance; if `raised`, with the solvers' penalty."""
        start, index, value = self._penalty
        if self._real_terms is not None and not raised:
            value = value * self._real_terms
        weighted = sp.csr_array((value, index, start), (len(taps), len(taps))) @ taps
        return column_sums(self.start, np.einsum("ep,ep->e", taps, weighted))

    def true_bound(self, bound: float, response: Response, variance: Floats) -> float:
        """A lower bound on the true H2 cost, from one on the solvers' cost. Collective.

        The solvers raise zero weights a little: the penalty's, and here those in `variance`. The
        result holds for responses whose unweighted part is up to ten times that of `response`.
        """
        if not self.comm.any(not self.exact_costs or (variance != self.variance).any()):
            return bound
        raised = self.comm.sum(self.costs(response.taps.whole(), raised=True) @ variance)
        return bound - 100 * max(raised - response.cost, 0.0)

    @property
    def exact_costs(self) -> bool:
        """Whether the solvers' costs are the true ones: no zero penalty had to be raised."""
        return self._real_terms is None

    def _definite_penalty(self) -> tuple[Csr, Bools | None]:
        """The penalty on each column's entries, with its zero weights raised to be positive.

        Also returns which of its terms belong to the true cost, or None if all do.
        """
        penalty = self.stacked.penalty
        diagonal = penalty.diagonal()
        if is_diagonal(penalty):
            every = np.arange(len(self.signal) + 1)
            terms = Csr(every, every[:-1], positive(self.comm, diagonal)[self.signal])
        else:
            # The factor makes a singular block definite, and is below the cost's rounding error.
            lift = positive(self.comm, diagonal) * (1 + 1e-13) - diagonal
            weighted, height = self.outputs(penalty + sp.diags_array(lift)), len(diagonal)
            keys = weighted.column * height + weighted.row
            inside = np.searchsorted(keys, self.entry_column * height + self.signal)
            terms = weighted.select(inside, np.ones(len(inside))).operator
        return terms, None if diagonal.all() else diagonal[self.signal[terms.index]] > 0


def column_sums(start: Ints, values: Floats) -> Floats:
    """The sum of values[start[k] : start[k + 1]] for each column k, with no index per value."""
    sums, filled = np.zeros(len(start) - 1), np.diff(start) > 0
    sums[filled] = np.add.reduceat(values, start[:-1][filled])
    return sums
