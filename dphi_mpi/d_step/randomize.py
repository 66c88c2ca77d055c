"""The randomizing D step: some scaling that meets a bound, well inside it where there is room."""

from __future__ import annotations

import itertools

import numpy as np

from dphi_mpi.d_step.consensus import Cycles, HalfSpaces
from dphi_mpi.d_step.landscape import Landscape, Scaled, Watch
from dphi_mpi.d_step.propagation import sweep
from dphi_mpi.problem.arrays import Floats, Ints

_JITTER = 0.03  # the most that chance moves the log of an entry
_DEPTH = 0.02  # how far inside the bound consensus first aims


def noise(keys: Ints, *seeds: int) -> Floats:
    """Uniform on (−1, 1), a function of the key and the seeds alone: SplitMix64's output mix."""
    bits = keys.astype(np.uint64)
    for seed in seeds:
        bits = bits + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits / 2.0**63 - 1


def shaken(landscape: Landscape, start: Floats, *seeds: int) -> Floats:
    return start * np.exp(_JITTER * noise(landscape.halo.keys, *seeds))


def by_propagation(landscape: Landscape, start: Floats, bound: float) -> Scaled:
    """Sweep from a random scaling until it is inside the bound, and then as far again."""
    scaling, watch = start.copy(), Watch(landscape, start)
    inside = 0
    for rounds in itertools.count(1):
        if watch.best.beta > 0:
            sweep(landscape, scaling, watch.best.beta)
        stalled = watch.stalled(rounds, landscape.bounded(scaling))
        inside += watch.best.beta <= bound
        if stalled or 2 * inside > rounds:
            break
    return watch.best


def by_consensus(landscape: Landscape, start: Floats, bound: float) -> Scaled:
    """Seek consensus on a level inside the bound, and give up depth while none is found."""
    best, depth = landscape.at(start), _DEPTH
    while depth > landscape.tolerance:
        lines = (Cycles if landscape.largest else HalfSpaces)(landscape, best.scaling)
        watch = Watch(landscape, best.scaling)
        for rounds in range(8, int(8 / depth**0.5) + 8, 8):
            for _ in range(8):
                lines.round(bound * (1 - depth))
            if watch.stalled(rounds, lines.scaling()) or watch.best.beta <= bound * (1 - depth / 2):
                break
        best, depth = watch.best, depth / 4
        if best.beta <= bound:
            break
    return best
