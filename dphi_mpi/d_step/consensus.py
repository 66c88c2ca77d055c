"""The paper's D step by consensus ADMM.

Each channel keeps its own copies of the scalings that its entries of M read, and moves them as
little as meets its constraint. The copies of each scaling are then averaged, between neighbours.
To minimise under ν, each channel also has its own η = log β, which is averaged in the same way.
The scaled multipliers of the copies follow from each channel's last move, and are not stored.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.operator import SparseMagnitude
from dphi_mpi.d_step import propagation
from dphi_mpi.d_step.cycles import cycle_test, is_proved
from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm
from dphi_mpi.d_step.stall import StallDetector
from dphi_mpi.kernels.scaling import project_copies
from dphi_mpi.problem.arrays import Floats, totals
from dphi_mpi.problem.tolerances import SCALING_SPREAD

_ROUNDS = 2000
_CHECK_EVERY = 8
_WALKS = 3  # neighbour rounds in a search for a cycle
_LONG_WALKS = 40  # and now and then, for a long one
# Every channel follows this timetable, interpolated in the logarithm. At first η is stiff and falls
# slowly, so that a scaling that is nearly right moves little. Then it is soft, which converges
# fastest where the limiting cycle is short. At last it is stiff again, as a long cycle needs.
_TIMETABLE = np.log([16, 48, 128, 400, 600, 1400])  # rounds
_STIFFNESS = np.log([20, 3, 1, 1, 30, 100])  # ADMM's penalty on η, over that on log D
_FALL = np.log([2e-3, 3e-2, 2e-2, 5e-3, 1e-3, 1e-4])  # the objective's pull on an η in one round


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

    def means(self, sums: Floats) -> Floats:
        """From sums over this rank's copies of each slot, the means over all copies. Collective."""
        halo = self.scaled_norm.halo
        halo.spread(halo.collect(sums))
        return sums * (self._share if sums.ndim == 1 else self._share[:, None])

    def move(self, change: Floats) -> None:
        """Update the averages, given the mean move of each scaling's copies."""
        self.average += change
        np.add(self.average, change, out=self.predicted)


class LogConsensus(_Consensus):
    """Consensus for ν at a fixed η, on l = log v: the constraints log M[k, i] + l[i] − l[k] ≤ η."""

    def __init__(self, scaled_norm: ScaledNorm, start: Floats) -> None:
        super().__init__(scaled_norm, np.log(start))
        magnitude = self.magnitude
        self._logs = np.log(magnitude, out=np.full(len(magnitude), -np.inf), where=self.shared)
        self._push = np.zeros(len(magnitude))

    def project(self, eta: Floats, lowest: Floats, softness: Floats) -> Floats:
        """Each channel's own step, which updates `eta`. Returns the sum of each slot's moves."""
        layout, moved = self.layout, np.zeros(len(self.average))
        entries = (layout.start, layout.own, layout.other, self._logs)
        project_copies(*entries, self.predicted, lowest, softness, eta, self._push, moved)
        return moved

    def round(self, level: float) -> None:
        """One round at the fixed bound β = `level`."""
        eta = np.full(len(self.layout.own), math.log(level))
        self.move(self.means(self.project(eta, eta.copy(), np.zeros_like(eta))))

    def scaling(self) -> Floats:
        """The present scaling."""
        return np.exp(self.average.clip(max=-math.log(SCALING_SPREAD)))


class LinearProgram(LogConsensus):
    """The paper's linear program for ν: minimise Σ η, where neighbours must agree on η and on l.

    A round reads nothing but what the neighbours send. `eta` is each owned channel's own value,
    which starts at the log of the given β.
    """

    def __init__(self, scaled_norm: ScaledNorm, start: Scaled) -> None:
        super().__init__(scaled_norm, start.scaling)
        layout, channels = self.layout, len(self.layout.own)
        diagonal = np.full(channels, SCALING_SPREAD * start.beta)
        np.maximum.at(diagonal, self.holder[~self.shared], self.magnitude[~self.shared])
        self._lowest = np.log(diagonal)
        # A channel shares its η with every slot of which it has a copy.
        rows = np.concatenate([np.arange(channels), self.holder[self.shared]])
        slots = np.concatenate([layout.own, layout.other[self.shared]])
        shape = (channels, len(self.average))
        self._links = sp.csr_array((np.ones(len(rows)), (rows, slots)), shape)
        self._to_slots, self._degree = self._links.T, self._links.sum(axis=1)
        self.eta = np.full(channels, math.log(start.beta))
        self._agreed, self._multiplier = self.eta.copy(), np.zeros(channels)
        self._rounds = 0

    def advance(self) -> None:
        """One round of ADMM: solve each channel's problem, average, and update the multipliers."""
        self._rounds += 1
        now = math.log(self._rounds)
        stiffness, fall = (math.exp(np.interp(now, _TIMETABLE, row)) for row in (_STIFFNESS, _FALL))
        self.eta = self._agreed - self._multiplier / stiffness - fall
        moved = self.project(self.eta, self._lowest, 1 / (stiffness * self._degree))
        change, mean_eta = self.means(np.column_stack([moved, self._to_slots @ self.eta])).T
        self.move(change)
        self._agreed = self._links @ mean_eta / self._degree
        self._multiplier += stiffness * (self.eta - self._agreed)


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
        self.move(self.means(moved))

    def scaling(self) -> Floats:
        """The present scaling."""
        return self._start * self.average.clip(SCALING_SPREAD)


def minimize(scaled_norm: ScaledNorm, start: Floats) -> Scaled:
    """Solve the linear program for ν, from the last scaling, unless that is the best already.

    Reductions only decide when to stop: when a cycle of M proves least the β that the scaling
    achieves, which is long before the η agree. Round a very long cycle even that is slow. So if β
    stalls without a proof, propagation does the rest.
    """
    comm, tolerance = scaled_norm.comm, scaled_norm.tolerance
    diagonal = comm.defer(_largest_diagonal(scaled_norm), "max")
    maxima = comm.reduce(cycle_test(scaled_norm, start, _WALKS), "max")
    given = Scaled(start.copy(), float(maxima[0]))
    if given.beta <= diagonal.value * (1 + tolerance) or is_proved(maxima, tolerance):
        return given
    program = LinearProgram(scaled_norm, given)
    detector = StallDetector(scaled_norm, given, 64, _ROUNDS)
    for rounds in range(_CHECK_EVERY, _ROUNDS + 1, _CHECK_EVERY):
        for _ in range(_CHECK_EVERY):
            program.advance()
        detector.note(rounds, scaling := program.scaling())
        walks = _WALKS if rounds % 128 else _LONG_WALKS
        test = comm.defer(cycle_test(scaled_norm, scaling, walks), "max")
        stalled = detector.stalled()
        if detector.best.beta <= diagonal.value * (1 + tolerance):
            return detector.best
        if is_proved(test.values, tolerance):
            return detector.best
        if stalled:
            break
    return propagation.minimize(scaled_norm, detector.best.scaling)


def _largest_diagonal(scaled_norm: ScaledNorm) -> float:
    """This rank's largest entry of M that no scaling changes."""
    operator = scaled_norm.operator
    assert isinstance(operator, SparseMagnitude)
    layout = operator.layout
    fixed = layout.other == layout.own[layout.entry_channels()]
    return float(operator.values[fixed].max(initial=0.0))
