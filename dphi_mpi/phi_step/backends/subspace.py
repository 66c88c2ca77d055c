"""One column's achievable responses as sparse matrices, for a library solver."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dphi_mpi.kernels.layout import Csr
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, identity, offsets, ranges, sparse


class Subspace:
    """The achievable responses of a column: basis · z, for all z with dynamics · z = impulse.

    z stacks the free inputs and states of every tap (see `kernels.layout.Models`), and has `size`
    elements. `dynamics` has full row rank. The H2 cost is z' hessian z. In basis · z, entry e at
    tap p is element e · (T + 1) + p.
    """

    def __init__(self, columns: LocalColumns, column: int) -> None:
        (stage, shape, data), taps = columns.data.models, columns.tap_count
        first, entries = columns.start[column], columns.start[column + 1] - columns.start[column]
        source = columns.data.impulse[column]
        skip = int(source >= 0)
        bases, picks, steps = [sp.csr_array((entries * skip, 0))], [], []
        for m, n, n_next, at in shape[stage[columns.data.patch[column], skip:]]:
            both = data[at : at + (entries + n_next) * (m + n)].reshape(entries + n_next, m + n)
            bases.append(sp.csr_array(both[:entries]))
            steps.append(sp.csr_array(both[entries:]))
            picks.append(sp.csr_array(np.eye(n, m + n, m)))
        by_tap = sparse(sp.block_diag(bases))
        pick = sp.block_diag(picks)
        earlier = sp.vstack(
            [sp.csr_array((picks[0].shape[0], pick.shape[1])), sp.block_diag(steps)]
        )
        order = np.arange(taps * entries).reshape(taps, entries).T.ravel()
        self.column, self.tap_count, self._first, self._entries = column, taps, first, entries
        self.basis, self.dynamics = by_tap[order], sparse(pick - earlier)
        self.impulse = np.zeros(pick.shape[0])
        self.impulse[source : source + skip] = 1
        self.size = self.basis.shape[1]
        penalty = self._on_taps(columns.data.penalty, first + np.arange(entries))
        self.hessian = sparse(self.basis.T @ penalty @ self.basis)

    @cached_property
    def _normal_equations(self) -> sp.linalg.SuperLU:
        return splu(sp.csc_array(self.dynamics @ self.dynamics.T))

    def nearest(self, z: Floats) -> Floats:
        """The nearest z that meets the equalities to rounding error, not just to a tolerance."""
        if len(self.impulse) == 0:
            return z
        return z - self.dynamics.T @ self._normal_equations.solve(self.dynamics @ z - self.impulse)

    def cost(self, z: Floats) -> float:
        """The H2 cost, at unit variance."""
        return float(z @ (self.hessian @ z))

    def taps(self, z: Floats) -> Floats:
        """The column of Φ, as (entries, T + 1)."""
        return (self.basis @ z).reshape(-1, self.tap_count)

    def output_matrix(self, outputs: Outputs, rows: Ints | None = None) -> Sparse:
        """The map from z to the column's outputs, or to some `rows` of them, T + 1 taps each."""
        own = np.arange(*outputs.start[self.column : self.column + 2])
        on_taps = self._on_taps(outputs.operator, own if rows is None else own[rows])
        return sparse(on_taps @ self.basis)

    def _on_taps(self, operator: Csr, rows: Ints) -> Sparse:
        """Some rows of an operator on the column's entries, applied to every tap."""
        low, high = operator.start[rows], operator.start[rows + 1]
        terms = ranges(low, high)
        parts = (operator.value[terms], operator.index[terms] - self._first, offsets(high - low))
        one_tap = sp.csr_array(parts, (len(rows), self._entries))
        return sparse(sp.kron(one_tap, identity(self.tap_count)))
