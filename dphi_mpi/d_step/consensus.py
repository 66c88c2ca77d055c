"""The paper's consensus ADMM: each line keeps copies of its neighbours' scalings, and they average.

Averaging η between neighbours takes rounds that grow with the square of the diameter, so η alone is
agreed by a reduction. The scaled duals follow from each line's last move, and are not stored.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from dphi_mpi.d_step import propagation
from dphi_mpi.d_step.scaled_norm import SPREAD, Scaled, ScaledNorm, StallDetector
from dphi_mpi.kernels.scaling import push_cycles
from dphi_mpi.problem.arrays import Floats, totals

_ROUNDS = 2000
_DEPTH = 0.05  # the objective pushes as hard as a level this far below the first β resists


class _Consensus:
    """The averages, and where they will be if they keep moving."""

    def __init__(self, scaled_norm: ScaledNorm, start: Floats) -> None:
        self.scaled_norm, layout = scaled_norm, scaled_norm.layout
        self.line = layout.entry_channel
        self.shared = (layout.other != layout.own[self.line]) & (scaled_norm.magnitude > 0)
        holders = np.concatenate([layout.own, layout.other[self.shared]])
        copies = np.bincount(holders, minlength=len(start)).astype(float)
        self._share = 1 / layout.halo.spread(layout.halo.collect(copies)).clip(1)
        self.average, self.centre = start.copy(), start.copy()

    def agree(self, moved: Floats) -> None:
        """Average, given the sum of the moves of this rank's copies."""
        halo = self.scaled_norm.halo
        halo.spread(halo.collect(moved))
        moved *= self._share
        self.average += moved
        np.add(self.average, moved, out=self.centre)


class Cycles(_Consensus):
    """For ν, in the logarithm of the scaling: log M + l_i − l_j ≤ η."""

    def __init__(self, scaled_norm: ScaledNorm, start: Floats) -> None:
        super().__init__(scaled_norm, np.log(start))
        magnitude = scaled_norm.magnitude
        self._logs = np.log(magnitude, out=np.full(len(magnitude), -np.inf), where=self.shared)
        self._old, self._new = np.zeros(len(magnitude)), np.zeros(len(magnitude))
        self._moved = np.zeros(len(start))
        self.diagonal = scaled_norm.comm.max(magnitude[~self.shared].max(initial=0.0))

    def propose(self, level: float) -> tuple[float, float]:
        """Every line's nearest feasible copies. Returns this rank's total push, and its slope."""
        layout = self.scaled_norm.layout
        self._moved[:] = 0
        lines = (layout.start, layout.own, layout.other, self._logs)
        return push_cycles(*lines, self.centre, level, self._old, self._new, self._moved)

    def accept(self) -> None:
        self._old, self._new = self._new, self._old
        self.agree(self._moved)

    def round(self, level: float) -> None:
        self.propose(math.log(level))
        self.accept()

    def scaling(self) -> Floats:
        return self.scaled_norm.bounded(np.exp(self.average))


class HalfSpaces(_Consensus):
    """For L1 and L∞, in the ratio x of the scaling to its start: Σ scaled M · x ≤ β x_own."""

    def __init__(self, scaled_norm: ScaledNorm, start: Floats) -> None:
        super().__init__(scaled_norm, np.ones_like(start))
        self._start, layout = start, scaled_norm.layout
        scaled = scaled_norm.magnitude * layout.weights(start)
        self._normal = np.where(self.shared, scaled, 0.0)
        self._diagonal = self._per_line(scaled - self._normal)
        self._length = self._per_line(self._normal**2)
        self._push, self._lean = np.zeros(len(layout.own)), np.zeros(len(layout.own))

    def _per_line(self, values: Floats) -> Floats:
        return totals(self.line, values, len(self.scaled_norm.layout.own))

    def round(self, level: float) -> None:
        layout, lean = self.scaled_norm.layout, level - self._diagonal
        # The constant keeps the copies off the solution x = 0.
        excess = self._per_line(self._normal * self.centre[layout.other]) + 1e-4 * level
        excess += self._push * (self._length + self._lean * lean) - lean * self.centre[layout.own]
        self._push, self._lean = excess.clip(0) / (self._length + lean**2 + 1e-300), lean
        slots = len(self.centre)
        moved = totals(layout.own, self._push * lean, slots)
        moved -= totals(layout.other, self._push[self.line] * self._normal, slots)
        self.agree(moved)

    def scaling(self) -> Floats:
        return self.scaled_norm.bounded(self._start * self.average.clip(SPREAD))


def minimize(scaled_norm: ScaledNorm, start: Floats) -> Scaled:
    """The linear program for ν, from the last scaling. It stops on a cycle that proves β least.

    Agreement round a very long cycle is slow. If it has not come, propagation does the rest.
    """
    comm, tolerance = scaled_norm.comm, scaled_norm.tolerance
    cycles, detector = Cycles(scaled_norm, start), StallDetector(scaled_norm, start, 64, _ROUNDS)
    if detector.best.beta <= cycles.diagonal * (1 + tolerance):
        return detector.best
    lowest = math.log(max(cycles.diagonal, SPREAD * detector.best.beta))
    level = max(math.log(detector.best.beta) - _DEPTH, lowest)
    effort = comm.sum(cycles.propose(level)[0])  # the objective's weight, over γ
    for rounds in itertools.count(1):
        for _ in range(50):  # Newton on η: the pushes must add up to the effort
            total, slope = comm.reduce(cycles.propose(level), "sum")
            step = max((total - effort) / slope if slope else -_DEPTH, lowest - level)
            if abs(total - effort) <= 1e-3 * effort or abs(step) < 1e-12:
                break
            level += step
        cycles.accept()
        if rounds % 8 == 0:
            stalled = detector.stalled(rounds, cycles.scaling())
            scaling, beta = detector.best
            close = math.log(beta) - level < 10 * tolerance
            if close and scaled_norm.exceeds(beta * (1 - tolerance), scaling):
                return detector.best
            if stalled:
                break
            if math.log(detector.latest) - level < 0.3 * detector.recent_gain:
                effort *= 1.5  # the copies agree easily and β keeps falling, so push harder
    return propagation.minimize(scaled_norm, detector.best.scaling)
