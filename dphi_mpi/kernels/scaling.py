"""The inner loops of the D steps, over the channels that a rank owns.

Channel k holds entries start[k] : start[k + 1] of the magnitude matrix M: its column, or under L1
its row. `other` is the slot, in the scaling, of each entry's other channel.
phi_step/magnitude_layout.py describes this layout.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.compiler import kernel
from dphi_mpi.problem.arrays import Floats, Ints


@kernel
def channel_norms(
    start: Ints, other: Ints, magnitude: Floats, scaling: Floats, largest: bool, out: Floats
) -> None:
    """Each channel's sum, or if `largest` its maximum, of magnitude · scaling[other]."""
    for channel in range(len(out)):
        total = 0.0
        # Unsigned indices spare the test for a negative one, which would double the time.
        for entry in range(np.uint64(start[channel]), np.uint64(start[channel + 1])):
            term = magnitude[entry] * scaling[np.uint64(other[entry])]
            total = max(total, term) if largest else total + term
        out[channel] = total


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
    """The local step of consensus under ν, on x = log D.

    Each channel projects its copies of x onto log M[e] + x[other[e]] − x[own] ≤ level, for all its
    entries e. It starts from `centre` less its own last move. The projection lowers copy e by the
    multiplier push[e], and raises the channel's own copy by their sum. The moves are added to
    `moved`. Returns Σ push, and minus its derivative in the level.
    """
    total = slope = 0.0
    for channel in range(len(own)):
        first, last, base = start[channel], start[channel + 1], centre[own[channel]] + level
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
        moved[own[channel]] += rise
        total, slope = total + rise, slope + count / (count + 1)
    return total, slope
