"""A rank's columns of Φ under approximate containment, where each patch is a truncated plant."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.kernels.layout import Csr
from dphi_mpi.kernels.truncated import Curvature, Patches, Weights, newton_steps, solve_patches
from dphi_mpi.network.relay import RelayHalo
from dphi_mpi.phi_step.chunker import Chunker
from dphi_mpi.phi_step.entries import Outputs, PatchEntries, positive
from dphi_mpi.phi_step.pool import aligned_pool, in_batches, run_batches
from dphi_mpi.phi_step.stacked import Stacked
from dphi_mpi.problem.arrays import Floats, Sparse, entry_rows, offsets, sparse

_SWEEPS = 15  # of the exchange of prices
_SETTLED = 1e-3  # the relative change of the prices at which that ends early


class WeightedOutputs(NamedTuple):
    """Some outputs of the columns, with a weight on the square of each tap of each."""

    outputs: Outputs
    weight: Floats  # (outputs, T + 1)


class TruncatedColumns(PatchEntries):
    """Designs each node's columns by the Riccati recursion of kernels/truncated.py.

    The *price* P charges what leaks to a state. It has one full block for each node, and is given
    as the values of that pattern, on all states that the rank knows. Every method is collective.
    """

    def __init__(self, stacked: Stacked, chunker: Chunker) -> None:
        super().__init__(stacked, chunker)
        signals, patch, members = self._lay_out()
        self.distance: Floats = signals.value[members]  # of each entry, in hops
        settings = stacked.settings
        self.reach = np.array([*map(settings.locality.reach, range(self.tap_count)), -1])
        order, sizes = np.argsort(patch, kind="stable"), np.diff(signals.start)
        states = np.diff(np.append(0, np.cumsum(signals.index < stacked.states))[signals.start])
        columns = offsets(np.bincount(patch, minlength=len(sizes)))
        source = np.flatnonzero(self.signal == self.index[self.entry_column]) - self.start[:-1]
        self._patches = Patches(
            signals, states, columns, source[order], self.start[order], self.reach
        )
        self._order, self._patch = order, patch[order]  # the kernels list the columns by patch
        self._patch_batches = in_batches(np.lexsort([sizes, states])[::-1])
        self._column_batches = in_batches(
            np.lexsort([sizes[self._patch], states[self._patch]])[::-1]
        )
        self._by_signal, self._pool = Csr.of(sparse(stacked.plant.T)), aligned_pool(0)

        node = stacked.columns.node
        shape = stacked.states, stacked.part.problem.nodes
        member = sp.csr_array((np.ones(len(node)), (np.arange(len(node)), node)), shape)
        self._blocks = sparse(member @ member.T)
        row = entry_rows(self._blocks)
        place = np.arange(len(row)) - self._blocks.indptr[row]
        widest = int(self.comm.max(place.max(initial=0))) + 1
        owners = stacked.columns.owner[row]
        self._halo = RelayHalo(self.comm, stacked.columns.ids[row] * widest + place, owners)
        self._own_prices = owners == self.comm.rank
        self._on_diagonal = row == self._blocks.indices

    def definite(self, penalty: Sparse) -> Csr:
        """A penalty on the signals, with its zero weights raised to be positive."""
        diagonal = penalty.diagonal()
        lift = positive(self.comm, diagonal) * (1 + 1e-13) - diagonal
        return Csr.of(sparse(penalty + sp.diags_array(lift)))

    def settled_price(self, penalty: Csr) -> Floats:
        """Charge a leak what a disturbance costs where it lands: that node's own cost-to-go.

        That cost depends on the prices around the node, so the two are worked out in turn.
        """
        price = np.zeros(self._blocks.nnz)
        for _ in range(_SWEEPS):
            to_go = self._solve(penalty, price, np.zeros((0, 0)))
            before, price = price, self._halo.fetched(to_go[self._own_prices])
            change = abs(price - before) > _SETTLED * price
            if not self.comm.any(change[self._on_diagonal].any()):
                break
        return price

    def own_costs(self, price: Floats) -> Floats:
        """The diagonal of a price on the owned states: the cost of a unit disturbance on each."""
        return price[self._on_diagonal][self.index]

    def taps(self, penalty: Csr, price: Floats) -> Floats:
        """The columns of least cost, as (entries, T + 1)."""
        taps = np.empty((len(self.signal), self.tap_count))
        self._solve(penalty, price, taps)
        return taps

    def newton_step(
        self, penalty: Csr, price: Floats, scale: Floats, extra: WeightedOutputs, slope: Floats
    ) -> Floats:
        """The change of each column that minimises Σ slope · change + ½ a quadratic model.

        The model is `scale` times the column's own cost, plus the weighted squares of `extra`.
        """
        step, order, start = np.empty_like(slope), self._order, extra.outputs.start
        outputs = start[order], np.diff(start)[order], extra.outputs.operator, extra.weight
        model = Curvature(self._patch, scale[order], *outputs)
        run = partial(
            newton_steps, self._patches, self._weights(penalty, price), model, slope, step
        )
        self._pool = run_batches(run, self._column_batches, self._pool, self.chunker)
        return step

    def _solve(self, penalty: Csr, price: Floats, taps: Floats) -> Floats:
        """`solve_patches` on all patches. Returns the cost-to-go, in the owned nodes' blocks."""
        to_go = np.zeros_like(price)
        run = partial(solve_patches, self._patches, self._weights(penalty, price), to_go, taps)
        self._pool = run_batches(run, self._patch_batches, self._pool, self.chunker)
        return to_go

    def _weights(self, penalty: Csr, price: Floats) -> Weights:
        workspace = np.full(len(self.stacked.rows.ids), -1), np.full(self.stacked.states, -1)
        return Weights(
            self._by_signal, penalty, Csr.of(self._blocks)._replace(value=price), *workspace
        )
