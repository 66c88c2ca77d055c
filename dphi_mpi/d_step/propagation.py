"""The least β by a power iteration between neighbours; for ν it is the max-plus one."""

from __future__ import annotations

import itertools

from dphi_mpi.d_step.bisection import nearest
from dphi_mpi.d_step.landscape import Landscape, Scaled, Watch
from dphi_mpi.problem.arrays import Floats

_INERTIA = 0.25  # keeps the iteration from going round a periodic M for ever


def sweep(landscape: Landscape, scaling: Floats, beta: float) -> None:
    """One round, in place. It never raises the scaled norm."""
    mine = scaling[: landscape.owned]
    image = landscape.image(scaling)
    image *= (1 - _INERTIA) / beta
    mine *= _INERTIA
    mine += image
    landscape.halo.spread(scaling)


def descend(landscape: Landscape, start: Floats, enough: float = 0.0) -> Scaled:
    """Iterate until β stalls, or is at most `enough`."""
    scaling, watch = start.copy(), Watch(landscape, start)
    for rounds in itertools.count(8, 8):
        if watch.best.beta <= enough:
            break
        for _ in range(8):
            sweep(landscape, scaling, watch.best.beta)
        if watch.stalled(rounds, landscape.bounded(scaling)):
            break
    return watch.best


def minimize(landscape: Landscape, start: Floats) -> Scaled:
    return nearest(landscape, start, descend(landscape, start))
