"""The worst gain from weighted disturbances to weighted signals, over all Δ within a size δ.

With P_w, P_q, M_w and M the magnitudes from (disturbances, Δ's output) to (weighted signals, Δ's
input), it is the criterion's norm of P_w + δ P_q (I − δ M)⁻¹ M_w.
"""

from __future__ import annotations

import math
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.d_step.scaled_norm import ScaledNorm
from dphi_mpi.d_step.step import DStep
from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.network.halo import Halo
from dphi_mpi.phi_step.anderson import Anderson
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.product import Product
from dphi_mpi.problem.arrays import Floats, sparse, totals

_SWEEPS = 12  # neighbour rounds in each step that is accelerated, which takes one reduction
_PATIENCE = 200 * _SWEEPS


class Gain(NamedTuple):
    """The worst-case gain, and where it arises."""

    worst: float  # infinite if unbounded
    channels: Floats | None = None  # v = source + δ F(v), in the scaling's slots
    by_signal: Floats | None = (
        None  # the gain of each local row (L1) or column (L∞); 0 unless owned
    )


def resolvent(scaled_norm: ScaledNorm, size: float, source: Floats) -> Floats | None:
    """The v ≥ 0 with v = source + size · F(v), or None if the iteration finds none. Collective."""
    comm, halo = scaled_norm.comm, scaled_norm.halo
    values = np.zeros(halo.size)
    mine, accelerator = values[: halo.owned], Anderson(comm, halo.owned)
    state = source.copy()
    sweeps = _SWEEPS
    for rounds in chain(
        range(0, _PATIENCE, _SWEEPS), range(_PATIENCE, 10 * scaled_norm.max_rounds)
    ):
        if rounds == _PATIENCE:  # within a hair of instability, only single sweeps may converge
            sweeps, accelerator = 1, Anderson(comm, halo.owned)
        mine[:] = state
        for _ in range(sweeps):
            last = source + size * scaled_norm.image(halo.spread(values)) - mine
            mine += last
        accelerator.store(step := mine - state)
        local = [abs(part).max(initial=0.0) for part in (last, mine, np.minimum(mine, 0))]
        error, peak, negative = comm.reduce(local, "max")
        scaled_norm.observer.pulse("worst gain", rounds, None)
        if error <= 1e-13 * peak or not math.isfinite(peak):
            return halo.spread(values).clip(0) if negative <= 1e-9 * peak < math.inf else None
        state += step
        accelerator.accelerate(state)
    return None


class Gains:
    """Works out the worst-case gain of any iterate of one problem, for a Δ within `size`."""

    def __init__(self, columns: LocalColumns, d_step: DStep, size: float) -> None:
        stacked, by_row = columns.stacked, d_step.slots.criterion == "l1"
        self.size, self._d_step, self._entries = size, d_step, len(columns.signal)
        self._outputs = outputs = columns.outputs(
            sparse(sp.vstack([stacked.reads, stacked.penalty_root]))
        )
        channels, root, first = stacked.channels, stacked.variance_root, len(stacked.channels.ids)
        m_w = Product(columns, outputs, channels, root, stacked.columns, by_row)
        p_q = Product(columns, outputs, stacked.rows, stacked.enters, channels, by_row, first)
        self._direct = Product(columns, outputs, stacked.rows, root, stacked.columns, by_row, first)
        self._source, self._through = (m_w, p_q) if by_row else (p_q, m_w)
        used = np.concatenate([self._through.minor, d_step.slots.channel])
        self._halo = Halo(columns.comm, channels.ids[used], channels.owner[used])

    def of(self, iterate: Iterate) -> Gain:
        """The gain of one iterate. Collective."""
        d_step, magnitude, halo = self._d_step, iterate.response.magnitude, self._halo
        beta = iterate.beta
        if self.size * beta >= 1:
            beta = d_step.minimize(magnitude, iterate.scaling).beta
        if self.size * beta >= 1.001:  # past any doubt that the D step leaves
            return Gain(math.inf)
        y = self._outputs.matrix(self._entries) @ iterate.response.taps.whole()

        def sums(product: Product, weight: Floats | float = 1.0) -> Floats:
            return totals(
                product.major, weight * product.magnitude(y), len(product.major_space.ids)
            )

        source = sums(self._source)[d_step.slots.channel]
        channels = resolvent(d_step.scaled_norm(magnitude), self.size, source)
        if channels is None:
            return Gain(math.inf)
        seen = np.zeros(halo.size)
        seen[: halo.owned] = channels[: halo.owned]
        across = halo.spread(seen)[halo.index[: len(self._through.minor)]]
        gains = sums(self._direct) + self.size * sums(self._through, across)
        return Gain(d_step.slots.comm.max(gains.max(initial=0.0)), channels, gains)
