"""The paper's D step by consensus ADMM.

Each channel keeps its own copies of the scalings that its entries of M read, and moves them as
little as meets its constraint. The copies of each scaling are then averaged, between neighbours.
Averaging η = log β in the same way takes rounds that grow with the square of the network's
diameter, so η alone is agreed by a reduction. The scaled multipliers follow from each channel's
last move, and are not stored.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from dphi_mpi.containment.operator import SparseMagnitude
from dphi_mpi.d_step import propagation
from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm
from dphi_mpi.d_step.stall import StallDetector
from dphi_mpi.kernels.scaling import push_cycles
from dphi_mpi.problem.arrays import Floats, totals
from dphi_mpi.problem.tolerances import SCALING_SPREAD

_ROUNDS = 2000
_DEPTH = 0.05  # the objective's weight is that at which η settles this far below the first log β


class _Consensus:
    """The state that both forms of the ADMM share.

    `average` is the mean of each scaling's copies. `predicted` is that mean plus its last change,
    which is where the next round's copies start from.
    """

    def __init__(self, scaled_norm: ScaledNorm, start: Floats) -> None:
        assert isinstance(scaled_norm.operator, SparseMagnitude)
        self.scaled_norm, self.magnitude = scaled_norm, scaled_norm.operator.values
        self.layout = layout = scaled_norm.operator.layout
        self.holder = layout.entry_channels()
        self.shared = (layout.other != layout.own[self.holder]) & (self.magnitude > 0)
        holders = np.concatenate([layout.own, layout.other[self.shared]])
        copies = np.bincount(holders, minlength=len(start)).astype(float)
        self._share = 1 / layout.halo.spread(layout.halo.collect(copies)).clip(1)
        self.average, self.predicted = start.copy(), start.copy()

    def agree(self, moved: Floats) -> None:
        """Update the averages, given how far this rank's copies moved in all. Collective."""
        halo = self.scaled_norm.halo
        halo.spread(halo.collect(moved))
        moved *= self._share
        self.average += moved
        np.add(self.average, moved, out=self.predicted)


class LogConsensus(_Consensus):
    """Consensus for ν, on l = log v: the linear program log M[k, i] + l[i] − l[k] ≤ η."""

    def __init__(self, scaled_norm: ScaledNorm, start: Floats) -> None:
        super().__init__(scaled_norm, np.log(start))
        magnitude = self.magnitude
        self._logs = np.log(magnitude, out=np.full(len(magnitude), -np.inf), where=self.shared)
        self._old, self._new = np.zeros(len(magnitude)), np.zeros(len(magnitude))
        self._moved = np.zeros(len(start))
        self.diagonal = scaled_norm.comm.max(magnitude[~self.shared].max(initial=0.0))

    def propose(self, level: float) -> tuple[float, float]:
        """Project each channel's copies on its constraints at η = `level`.

        Returns the sum of this rank's multipliers, and minus its slope in η.
        """
        layout = self.layout
        self._moved[:] = 0
        lines = (layout.start, layout.own, layout.other, self._logs)
        return push_cycles(*lines, self.predicted, level, self._old, self._new, self._moved)

    def accept(self) -> None:
        """Keep the last proposal, and average."""
        self._old, self._new = self._new, self._old
        self.agree(self._moved)

    def round(self, level: float) -> None:
        """One round at the fixed bound β = `level`."""
        self.propose(math.log(level))
        self.accept()

    def scaling(self) -> Floats:
        """The present scaling."""
        return self.scaled_norm.normalised(np.exp(self.average))


class SumConsensus(_Consensus):
    """Consensus for L1 and L∞ at a fixed β, on the ratio x of the scaling to its start.

    Each channel k has one linear constraint, Σi (scaled M)[k, i] · x[i] ≤ β x[k].
    """

    def __init__(self, scaled_norm: ScaledNorm, start: Floats) -> None:
        super().__init__(scaled_norm, np.ones_like(start))
        self._start, layout = start, self.layout
        scaled = self.magnitude * layout.weights(start)
        self._normal = np.where(self.shared, scaled, 0.0)
        self._diagonal = self._per_channel(scaled - self._normal)
        self._length = self._per_channel(self._normal**2)
        self._push, self._own_factor = np.zeros(len(layout.own)), np.zeros(len(layout.own))

    def _per_channel(self, values: Floats) -> Floats:
        return totals(self.holder, values, len(self.layout.own))

    def round(self, level: float) -> None:
        """Project each channel's copies on its half-space for β = `level`, and average."""
        layout, own_factor = self.layout, level - self._diagonal
        # The constant keeps the copies off the solution x = 0.
        excess = self._per_channel(self._normal * self.predicted[layout.other]) + 1e-4 * level
        excess += (
            self._push * (self._length + self._own_factor * own_factor)
            - own_factor * self.predicted[layout.own]
        )
        self._push, self._own_factor = (
            excess.clip(0) / (self._length + own_factor**2 + 1e-300),
            own_factor,
        )
        slots = len(self.predicted)
        moved = totals(layout.own, self._push * own_factor, slots)
        moved -= totals(layout.other, self._push[self.holder] * self._normal, slots)
        self.agree(moved)

    def scaling(self) -> Floats:
        """The present scaling."""
        return self.scaled_norm.normalised(self._start * self.average.clip(SCALING_SPREAD))


def minimize(scaled_norm: ScaledNorm, start: Floats) -> Scaled:
    """Solve the linear program for ν, from the last scaling.

    It stops at a cycle of M whose geometric mean proves β least. Agreement round a very long cycle
    is slow; if it has not come, propagation does the rest.
    """
    comm, tolerance = scaled_norm.comm, scaled_norm.tolerance
    consensus, detector = (
        LogConsensus(scaled_norm, start),
        StallDetector(scaled_norm, start, 64, _ROUNDS),
    )
    if detector.best.beta <= consensus.diagonal * (1 + tolerance):
        return detector.best
    lowest = math.log(max(consensus.diagonal, SCALING_SPREAD * detector.best.beta))
    level = max(math.log(detector.best.beta) - _DEPTH, lowest)
    objective_weight = comm.sum(consensus.propose(level)[0])  # over the penalty γ
    for rounds in itertools.count(1):
        for _ in range(50):  # Newton on η: the multipliers must add up to the weight
            total, slope = comm.reduce(consensus.propose(level), "sum")
            step = max((total - objective_weight) / slope if slope else -_DEPTH, lowest - level)
            if abs(total - objective_weight) <= 1e-3 * objective_weight or abs(step) < 1e-12:
                break
            level += step
        consensus.accept()
        if rounds % 8 == 0:
            stalled = detector.stalled(rounds, consensus.scaling())
            scaling, beta = detector.best
            close = math.log(beta) - level < 10 * tolerance
            if close and scaled_norm.exceeds(beta * (1 - tolerance), scaling):
                return detector.best
            if stalled:
                break
            if math.log(detector.latest) - level < 0.3 * detector.recent_gain:
                objective_weight *= 1.5  # the copies agree easily and β keeps falling, so aim lower
    return propagation.minimize(scaled_norm, detector.best.scaling)
