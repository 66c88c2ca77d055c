"""Diagonal perturbations q = Δ z, with the same gain on every channel (one entry of z and q)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dphi_mpi.containment.exact_loop import ExactLoop
from dphi_mpi.control.filters import Signal
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem import draws
from dphi_mpi.problem.arrays import Bools, Floats, Ints
from dphi_mpi.problem.local_problem import LocalProblem

# Maps this rank's z(t) and the step t to its q(t).
Perturbation: TypeAlias = Callable[[Floats, int], Floats]

ROUNDING = 1e-9  # a tap below this times its entry's largest is rounding error, and has no sign


def constant(channels: Ints, gain: float, seed: int) -> Perturbation:
    """q = ±gain · z, with a random sign per channel that stays fixed. `channels` are global."""
    error = gain * draws.signs(channels, seed, draws.PERTURBATION)
    return lambda z, step: error * z


def varying(channels: Ints, gain: float, seed: int) -> Perturbation:
    """q = ±gain · z, with a random sign per channel and step. `channels` are global."""
    return lambda z, step: gain * draws.signs(channels, seed, draws.PERTURBATION, step) * z


class WorstCase:
    """The time-varying Δ that shows the L1 condition, gain · ρ(M) < 1, to be necessary.

    It is for exact containment. G is the closed loop from q to z, and M its magnitude matrix.
    Channel j outputs ±gain · peakⱼ, where peakⱼ is the largest |zⱼ| so far, so its ℓ∞ gain is
    `gain`.

    Time is cut into periods as long as G's impulse response. In a period, the signs are those of
    one row i of G in reverse order, so that zᵢ = gain · Σⱼ Mᵢⱼ peakⱼ at its end. Rows that share no
    channel are driven in the same period, and those that have waited longest go first. The peaks
    thus follow a power iteration on gain · M, and grow without bound if gain · ρ(M) > 1.
    """

    def __init__(
        self, part: LocalProblem, loop: ExactLoop, comm: Communicator, gain: float
    ) -> None:
        self._comm, self._gain = comm, gain
        row, column, taps = loop.uncertainty_taps()
        self._rows = Signal(part, comm, "z", row)
        self._columns = Signal(part, comm, "z", column)
        self._negative = taps < -ROUNDING * abs(taps).max(axis=1, keepdims=True)
        self._lags = taps.shape[1]
        self._peak = np.zeros(self._rows.owned)
        self._tie_break = draws.uniform(self._rows.keys[: self._rows.owned], draws.PERTURBATION)
        self._waited = np.zeros(self._rows.owned)
        self._signs = np.ones((self._rows.owned, self._lags))

    def __call__(self, z: Floats, step: int) -> Floats:
        """This rank's q at a step, from its z. Collective."""
        phase = step % self._lags
        if phase == 0:
            self._plan_period()
        np.maximum(self._peak, abs(z), out=self._peak)
        return self._gain * self._signs[:, -1 - phase] * self._peak

    def _plan_period(self) -> None:
        """Choose the rows to drive in the next period, and set the channels' signs from them."""
        selected = self._next_rows()
        self._waited = np.where(selected, 0, self._waited + 1)
        chosen = self._rows.spread(selected.astype(float))[self._rows.slots] > 0
        signs = np.ones((self._columns.size, self._lags))
        signs[self._columns.slots[chosen]] = np.where(self._negative[chosen], -1, 1)
        self._signs = self._columns.collect(signs, "min")

    def _next_rows(self) -> Bools:
        """A maximal set of rows that share no channel, by Luby's independent set algorithm."""
        priority = self._waited + self._tie_break
        selected, waiting = np.zeros(len(priority), bool), np.ones(len(priority), bool)
        while self._comm.any(waiting.any()):
            won = waiting & (priority >= self._largest_over_conflicts(priority * waiting))
            selected |= won
            waiting &= ~won & (self._largest_over_conflicts(won.astype(float)) == 0)
        return selected

    def _largest_over_conflicts(self, values: Floats) -> Floats:
        """For each row, the largest of these values ≥ 0 over the rows that share a channel."""
        for source, target in ((self._rows, self._columns), (self._columns, self._rows)):
            largest = np.zeros(target.size)
            np.maximum.at(largest, target.slots, source.spread(values)[source.slots])
            values = target.collect(largest, "max")
        return values
