"""The randomizing D step: some scaling that meets a bound, well inside it where there is room."""

from __future__ import annotations

import itertools

import numpy as np

from dphi_mpi.d_step.consensus import Cycles, HalfSpaces
from dphi_mpi.d_step.propagation import sweep
from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm, StallDetector
from dphi_mpi.problem import draws
from dphi_mpi.problem.arrays import Floats

_JITTER = 0.03  # the most that chance moves the log of an entry
_DEPTH = 0.02  # how far inside the bound consensus first aims


def shaken(scaled_norm: ScaledNorm, start: Floats, *seeds: int) -> Floats:
    return start * np.exp(_JITTER * draws.jitter(scaled_norm.halo.keys, *seeds))


def by_propagation(scaled_norm: ScaledNorm, start: Floats, bound: float) -> Scaled:
    """Sweep from a random scaling until it is inside the bound, and then as far again."""
    scaling, detector = start.copy(), StallDetector(scaled_norm, start)
    inside = 0
    for rounds in itertools.count(1):
        if detector.best.beta > 0:
            sweep(scaled_norm, scaling, detector.best.beta)
        stalled = detector.stalled(rounds, scaled_norm.bounded(scaling))
        inside += detector.best.beta <= bound
        if stalled or 2 * inside > rounds:
            break
    return detector.best


def by_consensus(scaled_norm: ScaledNorm, start: Floats, bound: float) -> Scaled:
    """Seek consensus on a level inside the bound, and give up depth while none is found."""
    best, depth = scaled_norm.at(start), _DEPTH
    while depth > scaled_norm.tolerance:
        lines = (Cycles if scaled_norm.largest else HalfSpaces)(scaled_norm, best.scaling)
        detector = StallDetector(scaled_norm, best.scaling)
        for rounds in range(8, int(8 / depth**0.5) + 8, 8):
            for _ in range(8):
                lines.round(bound * (1 - depth))
            if detector.stalled(rounds, lines.scaling()) or detector.best.beta <= bound * (
                1 - depth / 2
            ):
                break
        best, depth = detector.best, depth / 4
        if best.beta <= bound:
            break
    return best
