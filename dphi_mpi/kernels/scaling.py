"""Sweeps of the D steps over a rank's lines of M; phi_step/pattern.py defines the terms."""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.compiler import kernel
from dphi_mpi.problem.arrays import Floats, Ints


@kernel
def channel_norms(
    start: Ints, other: Ints, magnitude: Floats, scaling: Floats, largest: bool, out: Floats
) -> None:
    """Each line's sum, or largest, of magnitude · scaling."""
    for line in range(len(out)):
        total = 0.0
        # Unsigned indices spare the test for a negative one, which would double the time.
        for entry in range(np.uint64(start[line]), np.uint64(start[line + 1])):
            term = magnitude[entry] * scaling[np.uint64(other[entry])]
            total = max(total, term) if largest else total + term
        out[line] = total


@kernel
def push_cycles(
    start: Ints,
    own: Ints,
    other: Ints,
    log_magnitude: Floats,
    centre: Floats,
    level: float,
    old_push: Floats,
    push: Floats,
    moved: Floats,
) -> tuple[float, float]:
    """Each line's step of consensus under ν: the nearest copies with log M + x_i − x_own ≤ level.

    A line starts from `centre`, less its own last move; it lowers copy e by push[e] and raises its
    own by their sum. The moves add up in `moved`. Returns Σ push, and minus its slope in the level.
    """
    total = slope = 0.0
    for line in range(len(own)):
        first, last, base = start[line], start[line + 1], centre[own[line]] + level
        for entry in range(first, last):
            base -= old_push[entry]
        active, rise = 0, 0.0
        for entry in range(first, last):
            excess = log_magnitude[entry] + centre[other[entry]] + old_push[entry] - base
            push[entry] = max(excess, 0.0)
            active += excess > 0
        if active == 0:
            continue
        while True:  # Newton from below on rise = Σ (excess − rise)₊
            count, excess = 0, 0.0
            for entry in range(first, last):
                if push[entry] > rise:
                    count, excess = count + 1, excess + push[entry]
            if excess / (count + 1) <= rise:
                break
            rise = excess / (count + 1)
        for entry in range(first, last):
            push[entry] = max(push[entry] - rise, 0.0)
            moved[other[entry]] -= push[entry]
        moved[own[line]] += rise
        total, slope = total + rise, slope + count / (count + 1)
    return total, slope
