"""Diagonal perturbations q = Δ z of a given gain on every channel."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dphi_mpi.containment.closed_loop import ClosedLoop
from dphi_mpi.control.filters import Signal
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem import draws
from dphi_mpi.problem.arrays import Bools, Floats, Ints
from dphi_mpi.problem.local_problem import LocalProblem

Perturbation: TypeAlias = Callable[[Floats, int], Floats]  # owned z and the step, to owned q

ROUNDING = 1e-9  # below this share of an entry's largest tap, a tap's sign means nothing


def constant(channels: Ints, gain: float, seed: int) -> Perturbation:
    """A fixed error of ±gain on each channel."""
    error = gain * draws.signs(channels, seed, draws.PERTURBATION)
    return lambda z, step: error * z


def varying(channels: Ints, gain: float, seed: int) -> Perturbation:
    """An error of ±gain on each channel, drawn anew at every step."""
    return lambda z, step: gain * draws.signs(channels, seed, draws.PERTURBATION, step) * z


class WorstCase:
    """The Δ that shows the L1 condition to be necessary.

    Each channel remembers the largest |z| that it has seen, and plays it back times ±gain, so
    its ℓ∞ gain is `gain`. Over a turn of T + 1 steps the signs follow a row i of G backwards,
    which drives z_i to gain · Σj M_ij peak_j at the turn's end. Rows that share no channel take
    the same turn, the longest-waiting first. So the peaks do a power iteration on gain · M, and
    grow without bound if gain · ρ(M) > 1.
    """

    def __init__(
        self, part: LocalProblem, loop: ClosedLoop, comm: Communicator, gain: float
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
        into_turn = step % self._lags
        if into_turn == 0:
            self._plan_turn()
        np.maximum(self._peak, abs(z), out=self._peak)
        return self._gain * self._signs[:, -1 - into_turn] * self._peak

    def _plan_turn(self) -> None:
        served = self._next_rows()
        self._waited = np.where(served, 0, self._waited + 1)
        chosen = self._rows.spread(served.astype(float))[self._rows.slots] > 0
        signs = np.ones((self._columns.size, self._lags))
        signs[self._columns.slots[chosen]] = np.where(self._negative[chosen], -1, 1)
        self._signs = self._columns.collect(signs, "min")

    def _next_rows(self) -> Bools:
        """A maximal set of rows that share no channel, by Luby's method."""
        priority = self._waited + self._tie_break
        served, waiting = np.zeros(len(priority), bool), np.ones(len(priority), bool)
        while self._comm.any(waiting.any()):
            won = waiting & (priority >= self._largest_rival(priority * waiting))
            served |= won
            waiting &= ~won & (self._largest_rival(won.astype(float)) == 0)
        return served

    def _largest_rival(self, values: Floats) -> Floats:
        """For each row, the largest of these non-negative values over the rows that it meets."""
        for source, target in ((self._rows, self._columns), (self._columns, self._rows)):
            largest = np.zeros(target.size)
            np.maximum.at(largest, target.slots, source.spread(values)[source.slots])
            values = target.collect(largest, "max")
        return values
