"""The paper's consensus ADMM: each line keeps copies of its neighbours' scalings, and they average.

Averaging η between neighbours takes rounds that grow with the square of the diameter, so η alone is
agreed by a reduction. The scaled duals follow from each line's last move, and are not stored.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from dphi_mpi.d_step import propagation
from dphi_mpi.d_step.landscape import SPREAD, Landscape, Scaled, Watch
from dphi_mpi.kernels.scaling import push_cycles
from dphi_mpi.problem.arrays import Floats, totals

_ROUNDS = 2000
_DEPTH = 0.05  # the objective pushes as hard as a level this far below the first β resists


class _Consensus:
    """The averages, and where they will be if they keep moving."""

    def __init__(self, landscape: Landscape, start: Floats) -> None:
        self.landscape, pattern = landscape, landscape.pattern
        self.line = pattern.line
        self.shared = (pattern.other != pattern.own[self.line]) & (landscape.magnitude > 0)
        holders = np.concatenate([pattern.own, pattern.other[self.shared]])
        copies = np.bincount(holders, minlength=len(start)).astype(float)
        self._share = 1 / pattern.halo.spread(pattern.halo.collect(copies)).clip(1)
        self.average, self.centre = start.copy(), start.copy()

    def agree(self, moved: Floats) -> None:
        """Average, given the sum of the moves of this rank's copies."""
        halo = self.landscape.halo
        halo.spread(halo.collect(moved))
        moved *= self._share
        self.average += moved
        np.add(self.average, moved, out=self.centre)


class Cycles(_Consensus):
    """For ν, in the logarithm of the scaling: log M + l_i − l_j ≤ η."""

    def __init__(self, landscape: Landscape, start: Floats) -> None:
        super().__init__(landscape, np.log(start))
        magnitude = landscape.magnitude
        self._logs = np.log(magnitude, out=np.full(len(magnitude), -np.inf), where=self.shared)
        self._old, self._new = np.zeros(len(magnitude)), np.zeros(len(magnitude))
        self._moved = np.zeros(len(start))
        self.diagonal = landscape.network.max(magnitude[~self.shared].max(initial=0.0))

    def propose(self, level: float) -> tuple[float, float]:
        """Every line's nearest feasible copies. Returns this rank's total push, and its slope."""
        pattern = self.landscape.pattern
        self._moved[:] = 0
        lines = (pattern.start, pattern.own, pattern.other, self._logs)
        return push_cycles(*lines, self.centre, level, self._old, self._new, self._moved)

    def accept(self) -> None:
        self._old, self._new = self._new, self._old
        self.agree(self._moved)

    def round(self, level: float) -> None:
        self.propose(math.log(level))
        self.accept()

    def scaling(self) -> Floats:
        return self.landscape.bounded(np.exp(self.average))


class HalfSpaces(_Consensus):
    """For L1 and L∞, in the ratio x of the scaling to its start: Σ scaled M · x ≤ β x_own."""

    def __init__(self, landscape: Landscape, start: Floats) -> None:
        super().__init__(landscape, np.ones_like(start))
        self._start, pattern = start, landscape.pattern
        scaled = landscape.magnitude * pattern.weights(start)
        self._normal = np.where(self.shared, scaled, 0.0)
        self._diagonal = self._per_line(scaled - self._normal)
        self._length = self._per_line(self._normal**2)
        self._push, self._lean = np.zeros(len(pattern.own)), np.zeros(len(pattern.own))

    def _per_line(self, values: Floats) -> Floats:
        return totals(self.line, values, len(self.landscape.pattern.own))

    def round(self, level: float) -> None:
        pattern, lean = self.landscape.pattern, level - self._diagonal
        # The constant keeps the copies off the solution x = 0.
        excess = self._per_line(self._normal * self.centre[pattern.other]) + 1e-4 * level
        excess += self._push * (self._length + self._lean * lean) - lean * self.centre[pattern.own]
        self._push, self._lean = excess.clip(0) / (self._length + lean**2 + 1e-300), lean
        slots = len(self.centre)
        moved = totals(pattern.own, self._push * lean, slots)
        moved -= totals(pattern.other, self._push[self.line] * self._normal, slots)
        self.agree(moved)

    def scaling(self) -> Floats:
        return self.landscape.bounded(self._start * self.average.clip(SPREAD))


def minimize(landscape: Landscape, start: Floats) -> Scaled:
    """The linear program for ν, from the last scaling. It stops on a cycle that proves β least.

    Agreement round a very long cycle is slow. If it has not come, propagation does the rest.
    """
    network, tolerance = landscape.network, landscape.tolerance
    cycles, watch = Cycles(landscape, start), Watch(landscape, start, 64, _ROUNDS)
    if watch.best.beta <= cycles.diagonal * (1 + tolerance):
        return watch.best
    lowest = math.log(max(cycles.diagonal, SPREAD * watch.best.beta))
    level = max(math.log(watch.best.beta) - _DEPTH, lowest)
    effort = network.sum(cycles.propose(level)[0])  # the objective's weight, over γ
    for rounds in itertools.count(1):
        for _ in range(50):  # Newton on η: the pushes must add up to the effort
            total, slope = network.reduce(cycles.propose(level), "sum")
            step = max((total - effort) / slope if slope else -_DEPTH, lowest - level)
            if abs(total - effort) <= 1e-3 * effort or abs(step) < 1e-12:
                break
            level += step
        cycles.accept()
        if rounds % 8 == 0:
            stalled = watch.stalled(rounds, cycles.scaling())
            scaling, beta = watch.best
            close = math.log(beta) - level < 10 * tolerance
            if close and landscape.exceeds(beta * (1 - tolerance), scaling):
                return watch.best
            if stalled:
                break
            if math.log(watch.latest) - level < 0.3 * watch.recent_gain:
                effort *= 1.5  # the copies agree easily and β keeps falling, so push harder
    return propagation.minimize(landscape, watch.best.scaling)
