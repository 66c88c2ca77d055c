"""Random numbers that depend only on a key and some seeds, so every partition sees the same.

The generator is SplitMix64: a counter, scrambled by `_mix`. A seed's draws are part of what a
config or a simulation gives, so the way that each function below keys them must not change.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.problem.arrays import Floats, Ints

DISTURBANCE, NOISE, PERTURBATION = range(3)  # the streams of a simulation

_INCREMENT = 0x9E3779B97F4A7C15


def _mix(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def uniform(keys: Ints, *stream: int) -> Floats:
    """A number in (0, 1) for each key: that term of the stream's sequence."""
    start = np.random.SeedSequence(stream).generate_state(1, np.uint64)
    bits = _mix(start + keys.astype(np.uint64) * np.uint64(_INCREMENT))
    return ((bits >> np.uint64(12)) + 0.5) / 2.0**52


def normal(keys: Ints, *stream: int) -> Floats:
    """A standard Gaussian number for each key, by the Box–Muller transform."""
    radius = np.sqrt(-2 * np.log(uniform(2 * keys, *stream)))
    return radius * np.cos(2 * np.pi * uniform(2 * keys + 1, *stream))


def signs(keys: Ints, *stream: int) -> Floats:
    """−1 or 1 for each key, each as likely as the other."""
    return np.where(uniform(keys, *stream) < 0.5, -1.0, 1.0)


def jitter(keys: Ints, *seeds: int) -> Floats:
    """A number in (−1, 1) for each key: the key, mixed with one seed after another."""
    bits = keys.astype(np.uint64)
    for seed in seeds:
        bits = _mix(bits + np.uint64((seed + 1) * _INCREMENT % 2**64))
    return bits / 2.0**63 - 1
