"""The least β by a search over trial values: the paper's "iteratively minimize"."""

from __future__ import annotations

import itertools
import math

import numpy as np

from dphi_mpi.d_step.landscape import Landscape, Scaled, Watch
from dphi_mpi.problem.arrays import Floats

_NEAREST_ROUNDS = 600  # staying near the last scaling is worth no more


def lift(landscape: Landscape, start: Floats, level: float, limit: float = math.inf) -> Scaled:
    """Raise each entry as little as meets the level: for ν this is Bellman–Ford on log M − log β.

    Below the least β the entries rise without end, and the best scaling on the way is returned.
    """
    scaling, watch = start.copy(), Watch(landscape, start, 32, limit)
    mine, met = scaling[: landscape.owned], level * (1 + landscape.tolerance / 4)
    for rounds in itertools.count(4, 4):
        if watch.best.beta <= met:
            break
        for _ in range(4):
            # Short steps, or a cycle above the level would pass its excess round unevenly for ever.
            np.maximum(mine, 0.25 * mine + 0.75 / level * landscape.image(scaling), out=mine)
            landscape.halo.spread(scaling)
        if watch.stalled(rounds, landscape.bounded(scaling)):
            break
    return watch.best


def nearest(landscape: Landscape, start: Floats, best: Scaled) -> Scaled:
    """A scaling as good as `best`, to the tolerance, that leaves `start` alone where it can.

    An eigenvector makes every line tight, and then every column has to pay in the next Φ step.
    """
    if not best.beta > 0:
        return best
    enough = best.beta * (1 + 2 * landscape.tolerance) + landscape.leeway
    near = lift(landscape, start, best.beta * (1 + landscape.tolerance / 4), _NEAREST_ROUNDS)
    if near.beta > enough:
        # At the least β the worst lines rise only linearly; a little below it, exponentially.
        near = lift(landscape, near.scaling, 0.99 * best.beta, _NEAREST_ROUNDS)
    return near if near.beta <= enough else best


def minimize(landscape: Landscape, start: Floats) -> Scaled:
    given = best = landscape.at(start)
    low = 0.0
    while best.beta - low > landscape.tolerance * best.beta > 1e-12 * given.beta:
        trial = (low + best.beta) / 2
        best = lift(landscape, best.scaling, trial)
        if best.beta > trial * (1 + landscape.tolerance / 4):
            low = trial
        else:
            low = min(low, 2 * best.beta - trial, best.beta * (1 - landscape.tolerance / 2))
    return nearest(landscape, start, best)
