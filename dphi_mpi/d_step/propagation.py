"""The least β by a damped power iteration, v ← F(v), between neighbours. For ν it is max-plus."""

from __future__ import annotations

import itertools

from dphi_mpi.d_step.bisection import nearest
from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm
from dphi_mpi.d_step.stall import StallDetector
from dphi_mpi.problem.arrays import Floats

_INERTIA = 0.25  # keeps the iteration from going round a periodic M for ever
_DAMPING = 0.7


def sweep(scaled_norm: ScaledNorm, scaling: Floats, beta: float) -> None:
    """One round of the power iteration, in place. It never raises the scaled norm."""
    mine = scaling[: scaled_norm.owned]
    image = scaled_norm.image(scaling)
    image *= (1 - _INERTIA) / beta
    mine *= _INERTIA
    mine += image
    scaled_norm.halo.spread(scaling)


def geometric_step(scaled_norm: ScaledNorm, scaling: Floats, beta: float) -> Floats:
    """The scaling v · (F(v) / (β v))^0.7: a power step that is damped in the logarithm."""
    owned, moved = scaled_norm.owned, scaling.copy()
    image = scaled_norm.image(scaling) / beta
    moved[:owned] = scaling[:owned] ** (1 - _DAMPING) * image**_DAMPING
    return scaled_norm.normalised(scaled_norm.halo.spread(moved))


def lower_slack_channels(
    scaled_norm: ScaledNorm, scaling: Floats, beta: float, rounds: int
) -> Floats:
    """Lower the scaling of the channels below β, which a minimising D step leaves alone."""
    moved = scaling.copy()
    for _ in range(rounds):
        sweep(scaled_norm, moved, beta)
    return scaled_norm.normalised(moved)


def descend(scaled_norm: ScaledNorm, start: Scaled, enough: float = 0.0) -> Scaled:
    """Iterate until β stalls, or is at most `enough`."""
    scaling, detector = start.scaling.copy(), StallDetector(scaled_norm, start)
    if start.beta <= enough:
        return detector.best
    for rounds in itertools.count(1):
        sweep(scaled_norm, scaling, detector.best.beta)
        if rounds % 8 == 0:
            detector.note(rounds, scaling)
        if rounds % 16 == 0:
            if detector.stalled(lambda _: detector.best.beta <= enough):
                break
            scaling /= detector.peak
    return detector.best


def minimize(scaled_norm: ScaledNorm, start: Floats) -> Scaled:
    """The least β, at a scaling that stays near `start`."""
    given = scaled_norm.at(start)
    return nearest(scaled_norm, given, descend(scaled_norm, given))
