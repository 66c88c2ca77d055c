"""The inner loops of the D steps, over the channels that a rank owns.

Channel k holds entries start[k] : start[k + 1] of the magnitude matrix M: its column, or under L1
its row. `other` is the slot, in the scaling, of each entry's other channel.
phi_step/magnitude_layout.py describes this layout.
"""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.compiler import inner, kernel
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
def extend_walks(
    start: Ints,
    own: Ints,
    other: Ints,
    magnitude: Floats,
    scaling: Floats,
    floor: Floats,
    out: Floats,
) -> None:
    """Make walks on the entries of D M D⁻¹ one step longer.

    floor[i] is the most that the least entry of a walk from slot i can be. `out` gets the same for
    walks with one more entry, on the owned slots.
    """
    out[:] = 0
    for channel in range(len(own)):
        slot, best = own[channel], 0.0
        for entry in range(np.uint64(start[channel]), np.uint64(start[channel + 1])):
            read = np.uint64(other[entry])
            best = max(best, min(magnitude[entry] * scaling[read] / scaling[slot], floor[read]))
        out[slot] = max(out[slot], best)


@inner
def _total_push(excess: Floats, first: int, last: int, gap: float, give: float) -> float:
    """The root of P = Σ (excess − gap − give · P)₊, by Newton's method from below."""
    total = 0.0
    while True:
        count, above, threshold = 0, 0.0, gap + give * total
        for entry in range(first, last):
            if excess[entry] > threshold:
                count, above = count + 1, above + excess[entry] - gap
        if not above / (count * give + 1) > total:
            return total
        total = above / (count * give + 1)


@kernel
def project_copies(
    start: Ints,
    own: Ints,
    other: Ints,
    log_magnitude: Floats,
    centre: Floats,
    lowest: Floats,
    softness: Floats,
    level: Floats,
    push: Floats,
    moved: Floats,
) -> None:
    """The local step of consensus under ν, on x = log D and η = log β.

    Each channel k projects its η, and its copies of x, onto η ≥ lowest[k] and

        log M[e] + x[other[e]] − x[own[k]] ≤ η    for all its entries e.

    The copies start from `centre` less their last move, and η from level[k], which it replaces.
    The projection lowers copy e by the multiplier push[e]. It raises the channel's own copy by the
    sum of those, and η by softness[k] times that sum. The copies' moves are added to `moved`.
    """
    for channel in range(len(own)):
        first, last, base = start[channel], start[channel + 1], centre[own[channel]]
        peak = -np.inf
        for entry in range(first, last):
            base -= push[entry]
            push[entry] += log_magnitude[entry] + centre[other[entry]]
            peak = max(peak, push[entry])
        total, eta = 0.0, max(level[channel], lowest[channel])
        if peak > base + eta:
            total = _total_push(push, first, last, base + level[channel], 1 + softness[channel])
            eta = level[channel] + softness[channel] * total
            if eta < lowest[channel]:
                eta = lowest[channel]
                total = _total_push(push, first, last, base + eta, 1.0)
            for entry in range(first, last):
                push[entry] = max(push[entry] - base - eta - total, 0.0)
                moved[other[entry]] -= push[entry]
            moved[own[channel]] += total
        else:
            for entry in range(first, last):
                push[entry] = 0.0
        level[channel] = eta
