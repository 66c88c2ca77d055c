"""The least β by a power iteration between neighbours; for ν it is the max-plus one."""

from __future__ import annotations

import itertools

from dphi_mpi.d_step.bisection import nearest
from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm, StallDetector
from dphi_mpi.problem.arrays import Floats

_INERTIA = 0.25  # keeps the iteration from going round a periodic M for ever


def sweep(scaled_norm: ScaledNorm, scaling: Floats, beta: float) -> None:
    """One round, in place. It never raises the scaled norm."""
    mine = scaling[: scaled_norm.owned]
    image = scaled_norm.image(scaling)
    image *= (1 - _INERTIA) / beta
    mine *= _INERTIA
    mine += image
    scaled_norm.halo.spread(scaling)


def descend(scaled_norm: ScaledNorm, start: Floats, enough: float = 0.0) -> Scaled:
    """Iterate until β stalls, or is at most `enough`."""
    scaling, detector = start.copy(), StallDetector(scaled_norm, start)
    for rounds in itertools.count(8, 8):
        if detector.best.beta <= enough:
            break
        for _ in range(8):
            sweep(scaled_norm, scaling, detector.best.beta)
        if detector.stalled(rounds, scaled_norm.bounded(scaling)):
            break
    return detector.best


def minimize(scaled_norm: ScaledNorm, start: Floats) -> Scaled:
    return nearest(scaled_norm, start, descend(scaled_norm, start))
