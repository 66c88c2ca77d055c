"""The randomizing D step: some scaling that meets a bound, well inside it where there is room."""

from __future__ import annotations

import itertools

import numpy as np

from dphi_mpi.d_step.consensus import LogConsensus, SumConsensus
from dphi_mpi.d_step.propagation import sweep
from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm
from dphi_mpi.d_step.stall import StallDetector
from dphi_mpi.problem import draws
from dphi_mpi.problem.arrays import Floats

_JITTER = 0.03  # the most that chance moves the log of an entry
_DEPTH = 0.02  # how far inside the bound consensus first aims


def perturbed(scaled_norm: ScaledNorm, start: Floats, *seeds: int) -> Floats:
    """`start`, with each entry moved by up to 3% at random."""
    return start * np.exp(_JITTER * draws.jitter(scaled_norm.halo.keys, *seeds))


def by_propagation(scaled_norm: ScaledNorm, start: Floats, bound: float) -> Scaled:
    """Do power steps until the scaling is inside the bound, and then as many again."""
    scaling, detector = start.copy(), StallDetector(scaled_norm, start)
    inside = 0
    for rounds in itertools.count(1):
        if detector.best.beta > 0:
            sweep(scaled_norm, scaling, detector.best.beta)
        stalled = detector.stalled(rounds, scaled_norm.normalised(scaling))
        inside += detector.best.beta <= bound
        if stalled or 2 * inside > rounds:
            break
    return detector.best


def by_consensus(scaled_norm: ScaledNorm, start: Floats, bound: float) -> Scaled:
    """Run the consensus ADMM at a level inside the bound, and nearer to it while that fails."""
    best, depth = scaled_norm.at(start), _DEPTH
    while depth > scaled_norm.tolerance:
        kind = LogConsensus if scaled_norm.slots.criterion == "nu" else SumConsensus
        consensus = kind(scaled_norm, best.scaling)
        detector = StallDetector(scaled_norm, best.scaling)
        for rounds in range(8, int(8 / depth**0.5) + 8, 8):
            for _ in range(8):
                consensus.round(bound * (1 - depth))
            if detector.stalled(rounds, consensus.scaling()) or detector.best.beta <= bound * (
                1 - depth / 2
            ):
                break
        best, depth = detector.best, depth / 4
        if best.beta <= bound:
            break
    return best
