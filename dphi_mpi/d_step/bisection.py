"""The least β by a search over trial values: the paper's "iteratively minimize" D step."""

from __future__ import annotations

import itertools
import math

import numpy as np

from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm
from dphi_mpi.d_step.stall import StallDetector
from dphi_mpi.problem.arrays import Floats

_NEAREST_ROUNDS = 600  # staying near the last scaling is worth no more


def raise_to_level(
    scaled_norm: ScaledNorm, start: Scaled, level: float, limit: float = math.inf
) -> Scaled:
    """The least scaling above `start` that meets a level, by v ← max(v, F(v) / level).

    For ν this is Bellman–Ford on log M − log β. Below the least β the entries rise without end, and
    the best scaling on the way is returned.
    """
    scaling, detector = start.scaling.copy(), StallDetector(scaled_norm, start, 32, limit)
    mine, met = scaling[: scaled_norm.owned], level * (1 + scaled_norm.tolerance / 4)
    if start.beta <= met:
        return detector.best
    for rounds in itertools.count(1):
        # Short steps, or a cycle above the level would pass its excess round unevenly for ever.
        np.maximum(mine, 0.25 * mine + 0.75 / level * scaled_norm.image(scaling), out=mine)
        scaled_norm.halo.spread(scaling)
        if rounds % (16 if scaled_norm.operator.needs_proof else 4) == 0:
            detector.note(rounds, scaling)
        if rounds % 16 == 0:
            if detector.stalled(lambda _: detector.best.beta <= met):
                break
            scaling /= detector.peak
    return detector.best


def nearest(scaled_norm: ScaledNorm, start: Scaled, best: Scaled) -> Scaled:
    """A scaling as good as `best`, to the tolerance, that leaves `start` alone where it can.

    At an eigenvector every channel attains β, and then the next Φ step has to change every column.
    """
    if not best.beta > 0:
        return best
    enough = best.beta * (1 + 2 * scaled_norm.tolerance) + scaled_norm.leeway
    near = raise_to_level(
        scaled_norm, start, best.beta * (1 + scaled_norm.tolerance / 4), _NEAREST_ROUNDS
    )
    if near.beta > enough:
        # At the least β the worst channels rise only linearly; a little below it, exponentially.
        near = raise_to_level(scaled_norm, near, 0.99 * best.beta, _NEAREST_ROUNDS)
    return near if near.beta <= enough else best


def minimize(scaled_norm: ScaledNorm, start: Floats) -> Scaled:
    """Bisect on β, with `raise_to_level` as the test of each trial value."""
    given = best = scaled_norm.at(start)
    low = 0.0
    while best.beta - low > scaled_norm.tolerance * best.beta > 1e-12 * given.beta:
        trial = (low + best.beta) / 2
        best = raise_to_level(scaled_norm, best, trial)
        if best.beta > trial * (1 + scaled_norm.tolerance / 4):
            low = trial
        else:
            low = min(low, 2 * best.beta - trial, best.beta * (1 - scaled_norm.tolerance / 2))
    return nearest(scaled_norm, given, best)
