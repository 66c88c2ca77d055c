"""β, the cost and the worst-case gain of a loop that is proved stable. All are collective."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from dphi_mpi.containment.approximate.bounds import Figures, Iteration, LoopBounds
from dphi_mpi.containment.approximate.recursion import Kind
from dphi_mpi.phi_step.anderson import Anderson
from dphi_mpi.phi_step.magnitude_layout import ScalingSlots
from dphi_mpi.problem.arrays import Floats

_GAIN_SWEEPS = 5000
_GAIN_OVERSHOOT = 1e-7


class BoundedMagnitude:
    """The true loop's M as a `MagnitudeOperator`: the windows' M₀, and the tail."""

    needs_proof: ClassVar[bool] = True

    def __init__(self, bounds: LoopBounds, slots: ScalingSlots) -> None:
        self._bounds, self._slots, self._last = bounds, slots, Iteration()

    def figures(self, scaling: Floats) -> Figures:
        """F(v) of the windows for each owned channel, and how far the true F(v) can be from it."""
        bounds, weights = self._bounds, scaling[self._slots.own]
        channels = bounds.impulses.channels
        return bounds.norms(self._slots.criterion, Kind.CHANNEL, channels, weights, self._last)

    def gains(self, scaling: Floats) -> Floats:
        """A proved upper bound on F(v)."""
        return self.figures(scaling).upper

    def estimate(self, scaling: Floats) -> Floats:
        """About F(v), from one sweep on the tail of the last call."""
        self._last.settle = False
        try:
            return self.gains(scaling)
        finally:
            self._last.settle = True

    def least_beta(self, scaling: Floats) -> float:
        """A proved lower bound on the true ‖D M D⁻¹‖ at this scaling."""
        ratios = self.figures(scaling).lower / scaling[self._slots.own]
        return self._slots.comm.max(ratios.max(initial=0.0))


def cost_figures(bounds: LoopBounds, norm: str) -> tuple[float, float, float]:
    """The cost of the windows, and a proved lower and upper bound on the true one."""
    disturbances = bounds.impulses.disturbances
    if norm == "h2":
        roots = bounds.columns(np.sqrt(bounds.energy), disturbances)
        local = [side @ side for side in (roots.windows, roots.lower, roots.upper)]
    else:
        sums = bounds.norms(norm, Kind.WEIGHTED, disturbances)
        local = [side.max(initial=0.0) for side in (sums.windows, sums.lower, sums.upper)]
    cost, lower, upper = bounds.comm.reduce(local, "sum" if norm == "h2" else "max").tolist()
    return cost, lower, upper


def worst_gain(bounds: LoopBounds, slots: ScalingSlots, size: float) -> tuple[float, Floats]:
    """A proved bound on the norm of Pw + δ Pq (I − δ M)⁻¹ Mw, or infinity if none is found.

    Also returns the vector v ≥ source + δ F(v) on the owned channels, from which it follows.
    methods/search/worst_gain.py defines the four magnitude matrices.
    """
    comm, norm, impulses = bounds.comm, slots.criterion, bounds.impulses
    entering = Kind.CHANNEL, impulses.disturbances  # Mw
    leaving = Kind.WEIGHTED, impulses.channels  # Pq
    first, then = (entering, leaving) if norm == "l1" else (leaving, entering)
    source, operator = bounds.norms(norm, *first).upper, BoundedMagnitude(bounds, slots)
    source = source + 1e-12 * (comm.max(source.max(initial=0.0)) or 1.0)
    vector, accelerator = source.copy(), Anderson(comm, len(source))
    for sweep in range(_GAIN_SWEEPS):
        image = source + size * operator.gains(vector)
        if not comm.any((vector < image).any() or (vector > image * 1.0001).any()):
            direct = bounds.norms(norm, Kind.WEIGHTED, impulses.disturbances).upper
            gains = direct + size * bounds.norms(norm, *then, vector).upper
            return comm.max(gains.max(initial=0.0)), vector
        if not comm.max((image / source).max(initial=0.0)) < 1e20:
            break
        # The overshoot grows until it outweighs the small errors with which tails are found.
        overshoot = min(_GAIN_OVERSHOOT * 1.02**sweep, 4e-5)
        accelerator.advance(vector, image * (1 + overshoot) - vector)
        if comm.any((vector < 0.5 * source).any()):  # an extrapolation that went too far
            vector[:] = image
            accelerator.reset()
    return math.inf, source
