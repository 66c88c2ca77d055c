"""Random numbers keyed by seed, signal, index and step, so that every partition sees the same."""

from __future__ import annotations

import numpy as np

from dphi_mpi.problem.arrays import Floats, Ints

DISTURBANCE, NOISE, PERTURBATION = range(3)  # streams


def uniform(keys: Ints, *stream: int) -> Floats:
    """A number in (0, 1) for each key: that term of the stream's SplitMix64 sequence."""
    start = np.random.SeedSequence(stream).generate_state(1, np.uint64)
    bits = start + keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return ((bits >> np.uint64(12)) + 0.5) / 2.0**52


def normal(keys: Ints, *stream: int) -> Floats:
    radius = np.sqrt(-2 * np.log(uniform(2 * keys, *stream)))
    return radius * np.cos(2 * np.pi * uniform(2 * keys + 1, *stream))


def signs(keys: Ints, *stream: int) -> Floats:
    return np.where(uniform(keys, *stream) < 0.5, -1.0, 1.0)
