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
# Most searches by propagation end after so few rounds. They are judged then only if each further
# round would take a proof.
_EARLY_CHECKS = (1, 3)


def perturbed(scaled_norm: ScaledNorm, start: Floats, *seeds: int) -> Floats:
    """`start`, with each entry moved by up to 3% at random."""
    return start * np.exp(_JITTER * draws.jitter(scaled_norm.halo.keys, *seeds))


def by_propagation(scaled_norm: ScaledNorm, start: Scaled, bound: float) -> Scaled:
    """Do power steps until the scaling is inside the bound, and then as many again."""
    scaling, detector = start.scaling.copy(), StallDetector(scaled_norm, start)
    inside = 0

    def enough(rounds: int) -> bool:
        nonlocal inside
        inside += detector.best.beta <= bound
        return 2 * inside > rounds

    for rounds in itertools.count(1):
        if detector.best.beta > 0:
            sweep(scaled_norm, scaling, detector.best.beta)
        detector.note(rounds, scaling)
        if rounds % 16 == 0 or (scaled_norm.operator.needs_proof and rounds in _EARLY_CHECKS):
            if detector.stalled(enough):
                break
            scaling /= detector.peak
    return detector.best


def by_consensus(scaled_norm: ScaledNorm, start: Scaled, bound: float) -> Scaled:
    """Run the consensus ADMM at a level inside the bound, and nearer to it while that fails."""
    best, depth = start, _DEPTH
    while depth > scaled_norm.tolerance:
        kind = LogConsensus if scaled_norm.slots.criterion == "nu" else SumConsensus
        consensus, detector = kind(scaled_norm, best.scaling), StallDetector(scaled_norm, best)
        for rounds in range(8, int(8 / depth**0.5) + 8, 8):
            for _ in range(8):
                consensus.round(bound * (1 - depth))
            detector.note(rounds, consensus.scaling())
            if detector.stalled() or detector.best.beta <= bound * (1 - depth / 2):
                break
        best, depth = detector.best, depth / 4
        if best.beta <= bound:
            break
    return best
