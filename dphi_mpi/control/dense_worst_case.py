"""The worst-case perturbation for a loop in which every channel affects every other."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.control.perturbation import ROUNDING
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats, Ints

_SWEEPS = 500  # of the power iteration for M's left Perron vector
_TIE = 1e-4  # rows whose scores differ by less than this share are equal; the first one is driven
_LEAST_TAIL, _MOST_TAIL = 1e-4, 0.02  # the share of a row's sum that a period may leave out


class DenseWorstCase:
    """`WorstCase` under approximate containment, where G is dense and has no last tap.

    Channel j outputs ±gain · peakⱼ, as there. But all rows of G share channels, so a period drives
    only one row i: the one that raises lᵀ peak the most, where l is M's left Perron vector. Since
    lᵀ (gain · M peak − peak) = (gain · ρ(M) − 1) lᵀ peak, there is always a row that raises it if
    gain · ρ(M) > 1, and the peaks then grow geometrically.

    The period ends where the rest of the row's taps is a small share of its sum. That rest can cost
    twice its share, so the share is an eighth of the distance of gain · ρ(M) from 1.

    `taps` holds G's columns of this rank's `channels`, shaped (taps, all channels, own channels).
    Every rank holds all of M, and the plan for a period takes a few reductions over all ranks.

    Attributes:
        radius: ρ(M), the spectral radius of the true closed loop's magnitude matrix.
    """

    def __init__(
        self, taps: NDArray[np.float32], channels: Ints, comm: Communicator, gain: float
    ) -> None:
        self._taps, self._channels, self._comm, self._gain = taps, channels, comm, gain
        count = taps.shape[1]
        own = np.zeros(taps.shape[1:])
        for tap in taps:
            own += abs(tap)
        self._magnitude = np.empty((count, count))
        for where, columns in comm.gather((channels, own)):
            self._magnitude[:, where] = columns
        # From one rank, so that all make the same plans even if their libraries round differently.
        self.radius, self._weight = comm.broadcast(_perron(self._magnitude))
        self._tail = float(np.clip(abs(gain * self.radius - 1) / 8, _LEAST_TAIL, _MOST_TAIL))
        self._peak = np.zeros(len(channels))
        self._signs: list[Floats] = []  # of the period's remaining steps, the last one first

    def __call__(self, z: Floats, step: int) -> Floats:
        """This rank's q at a step, from its z. Collective."""
        np.maximum(self._peak, abs(z), out=self._peak)
        if not self._signs:
            self._signs = self._plan_period()
        return self._gain * self._signs.pop() * self._peak

    def _plan_period(self) -> list[Floats]:
        """The signs of the next period: those of one row of G, from tap 0 on."""
        peak = np.zeros(len(self._magnitude))
        peak[self._channels] = self._peak
        peak = self._comm.reduce(peak, "max")
        reached = (1 - 2 * self._tail) * self._gain * (self._magnitude @ peak)
        score = self._weight * (reached - peak)
        if not score.max() > 0:  # no peak can be raised: drive the row that matters most
            score = self._weight * reached
        row = self._taps[:, self._comm.broadcast(int(np.argmax(score >= (1 - _TIE) * score.max())))]
        summed = self._comm.reduce(abs(row) @ self._peak, "sum").cumsum()
        length = self._comm.broadcast(int(np.argmax(summed >= (1 - self._tail) * summed[-1])) + 1)
        largest = self._comm.max(abs(row).max(initial=0))
        return list(np.where(row[:length] < -ROUNDING * largest, -1.0, 1.0))


def _perron(magnitude: Floats) -> tuple[float, Floats]:
    """M's spectral radius, and its left Perron vector with no entry quite zero."""
    radius, weight = float(abs(np.linalg.eigvals(magnitude)).max()), np.ones(len(magnitude))
    for _ in range(_SWEEPS):
        weight = weight @ magnitude + (radius or 1) * weight  # the shift settles a periodic M too
        weight = np.maximum(weight / weight.max(), 1e-100)
    return radius, weight
