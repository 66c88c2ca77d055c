"""The achievable responses of a rank's columns, as models that the kernels can solve."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.lanes import WIDTH
from dphi_mpi.kernels.layout import Columns, Csr, Models
from dphi_mpi.kernels.reduction import UNDECIDED, UNREACHABLE, reduce_patches
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.entries import PatchEntries, positive
from dphi_mpi.phi_step.response import first_refusal
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import (
    Bools,
    Floats,
    Ints,
    is_diagonal,
    sparse,
)
from dphi_mpi.problem.refusal import Cause, Refusal


class LocalColumns(PatchEntries):
    """A rank's columns of Φ under exact containment, with their constraints eliminated.

    always_zero  whether an entry is zero in every achievable column
    data         all of this in the form that the kernels read
    unreachable  a refusal, if some column has no local response; the same on all ranks
    """

    def __init__(self, stacked: Stacked, chunker: Chunker) -> None:
        super().__init__(stacked, chunker)
        self.variance: Floats = stacked.variance.diagonal()[self.index]
        patches, patch, members = self._lay_out()
        self._penalty, self._real_terms = self._definite_penalty()
        self._model(patches, patch, members)
        # Each entry's distance in hops. Only `forbid` needs it, under output feedback.
        self._distance = patches.value[members] if stacked.output_feedback else np.zeros(0)

    def _model(self, patches: Csr, patch: Ints, members: Ints) -> None:
        """Eliminate the patches' achievability constraints, and set what depends on that."""
        models, impulses, used = _reduce(self.stacked, patches, self.chunker)
        self.always_zero: Bools = used[members] == 0  # per entry
        impulse = np.full(self.count, -1)
        at_source = np.flatnonzero(self.signal == np.repeat(self.index, np.diff(self.start)))
        disturbances = np.searchsorted(self.index, self.stacked.states)
        impulse[:disturbances] = impulses[members[at_source[:disturbances]]]
        self.unreachable = first_refusal(self.comm, self._unreachable(impulse))
        self.data = Columns(models, patch, self.start, impulse, self._penalty)
        m, n = models.shape[models.stage[:, (self.tap_count + 1) // 2], :2].T
        self._size = (n * 2**16 + m)[patch]

    def forbid(self, entries: Bools) -> None:
        """Hold these entries at zero from now on. Collective."""
        self._distance[entries] = np.inf
        patches = Csr(self.start, self.signal, self._distance)
        self._model(patches, np.arange(self.count), np.arange(len(self.signal)))

    def costs(self, taps: Floats) -> Floats:
        """Each column's H2 cost at unit variance."""
        start, index, value = self._penalty
        if self._real_terms is not None:
            value = value * self._real_terms
        weighted = sp.csr_array((value, index, start), (len(taps), len(taps))) @ taps
        return column_sums(self.start, np.einsum("ep,ep->e", taps, weighted))

    @property
    def exact_costs(self) -> bool:
        """Whether the solvers' costs are the true ones: no zero penalty had to be raised."""
        return self._real_terms is None

    def batches(self, listed: Ints, extra: Ints | None = None) -> Ints:
        """Positions in `listed`, as (batches, WIDTH), for the kernels to solve side by side.

        Columns are sorted by `extra` and then by model size, so that little padding is needed.
        Disturbances and noises never share a batch, and a short batch repeats its last column.
        """
        keys = [self._size[listed]] + ([] if extra is None else [extra])
        order = np.lexsort(keys)[::-1]
        noise = self.data.impulse[listed[order]] < 0
        kinds = [which for which in (order[~noise], order[noise]) if len(which)]
        padded = [np.pad(which, (0, -len(which) % WIDTH), "edge") for which in kinds]
        return np.concatenate([order[:0], *padded]).reshape(-1, WIDTH)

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

    def _unreachable(self, impulse: Ints) -> Refusal | None:
        for kind, proved in ((UNREACHABLE, True), (UNDECIDED, False)):
            for column in np.flatnonzero(impulse == kind)[:1]:
                return Refusal(Cause.LOCALITY, proved, (self.label(column),))
        return None


def column_sums(start: Ints, values: Floats) -> Floats:
    """The sum of values[start[k] : start[k + 1]] for each column k, with no index per value."""
    sums, filled = np.zeros(len(start) - 1), np.diff(start) > 0
    sums[filled] = np.add.reduceat(values, start[:-1][filled])
    return sums


def _reduce(stacked: Stacked, patches: Csr, chunker: Chunker) -> tuple[Models, Ints, Ints]:
    """`reduce_patches` on all patches: their models, impulses and used entries. Collective."""
    settings, count = stacked.settings, len(patches.start) - 1
    reach = np.array([settings.locality.reach(tap) for tap in range(settings.horizon + 1)])
    by_signal = Csr.of(sparse(stacked.plant.T))
    stage = np.zeros((count, len(reach)), np.int64)
    impulse, used_entry = np.zeros((2, len(patches.index)), np.int64)
    shapes, data = [np.zeros((0, 4), np.int64)], [np.zeros(0)]
    stages = used = 0
    for chunk in chunker.chunks("set-up", count):
        some = patches._replace(start=patches.start[chunk.start : chunk.stop + 1])
        first_tap = 0 if stacked.output_feedback else 1
        shape, values = reduce_patches(
            by_signal, some, stacked.states, reach, first_tap, stage[chunk], impulse, used_entry
        )
        stage[chunk] += stages
        shapes.append(shape + np.array([0, 0, 0, used]))
        data.append(values.copy())
        stages, used = stages + len(shape), used + len(values)
    return Models(stage, np.concatenate(shapes), np.concatenate(data)), impulse, used_entry
