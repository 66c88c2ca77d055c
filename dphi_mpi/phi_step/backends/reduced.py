"""One column's reduced problem as sparse matrices, for a library solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.layout import Csr
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, identity, offsets, ranges, sparse


@dataclass(frozen=True)
class ReducedColumn:
    """The achievable columns are basis @ z, for dynamics @ z = impulse, which has full row rank.

    A column is flat here: entry e at tap p is element e · (T + 1) + p.
    """

    basis: Sparse
    dynamics: Sparse
    impulse: Floats
    penalty: Sparse  # the H2 cost is column' penalty column
    first: int  # the column's first entry
    tap_count: int

    @classmethod
    def of(cls, columns: LocalColumns, column: int) -> ReducedColumn:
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
        impulse = np.zeros(pick.shape[0])
        impulse[source : source + skip] = 1
        order = np.arange(taps * entries).reshape(taps, entries).T.ravel()
        penalty = _on_taps(columns.data.penalty, first + np.arange(entries), first, entries, taps)
        return cls(by_tap[order], sparse(pick - earlier), impulse, penalty, first, taps)

    def outputs(self, operator: Csr, rows: Ints) -> Sparse:
        """The map from the flat column to some of its outputs, flat in the same way."""
        entries = self.basis.shape[0] // self.tap_count
        return _on_taps(operator, rows, self.first, entries, self.tap_count)


def _on_taps(operator: Csr, rows: Ints, first: int, entries: int, taps: int) -> Sparse:
    low, high = operator.start[rows], operator.start[rows + 1]
    terms = ranges(low, high)
    parts = (operator.value[terms], operator.index[terms] - first, offsets(high - low))
    return sparse(sp.kron(sp.csr_array(parts, (len(rows), entries)), identity(taps)))
