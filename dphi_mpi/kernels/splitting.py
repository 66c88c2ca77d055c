"""The row side of ADMM, and the traffic between it and the column side.

A *copy* c is what output row[c] of a column adds, times value[c], to the entry in slot[c].
`root` is the square root of the penalty γ on each slot and tap; the state is stored times `root`.
"""

from __future__ import annotations

from typing import NamedTuple

from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.problem.arrays import Floats, Ints


class Copies(NamedTuple):
    row: Ints
    slot: Ints
    value: Floats


@kernel
def add_linear_term(copies: Copies, root: Floats, state: Floats, linear_term: Floats) -> None:
    for c in range(len(state)):
        out, scale, own, value = (
            linear_term[copies.row[c]],
            root[copies.slot[c]],
            state[c],
            copies.value[c],
        )
        for p in range(len(out)):
            out[p] += value * scale[p] * own[p]


@kernel
def reflect(copies: Copies, root: Floats, state: Floats, y: Floats, total: Floats) -> None:
    """Add 2 y − state into each slot."""
    for c in range(len(state)):
        out, scale, own = total[copies.slot[c]], root[copies.slot[c]], state[c]
        output, twice = y[copies.row[c]], 2.0 * copies.value[c]
        for p in range(len(out)):
            out[p] += twice * output[p] - own[p] / scale[p]


@kernel
def disagreement(
    copies: Copies, root: Floats, state: Floats, y: Floats, shift: Floats, out: Floats
) -> None:
    """The row side's copy, 2 y − state + shift, less the column side's; times `root`."""
    for c in range(len(state)):
        result, scale, own = out[c], root[copies.slot[c]], state[c]
        output, moved, value = y[copies.row[c]], shift[copies.slot[c]], copies.value[c]
        for p in range(len(result)):
            result[p] = scale[p] * (value * output[p] + moved[p]) - own[p]


@inner
def _remaining(
    first: int, last: int, weight: Floats, give: Floats, point: Floats, price: float
) -> tuple[float, float]:
    """The weighted sum that is left after shrinking at this price, and minus its slope."""
    total = slope = 0.0
    for entry in range(first, last):
        values, softness, w = point[entry], give[entry], weight[entry]
        left = softest = 0.0
        for p in range(len(values)):
            rest = abs(values[p]) - price * w * softness[p]
            left += rest if rest > 0 else 0.0
            softest += softness[p] if rest > 0 else 0.0
        total, slope = total + w * left, slope + w * w * softest
    return total, slope


@kernel
def price_balls(
    start: Ints, weight: Floats, give: Floats, point: Floats, radius: float, price: Floats
) -> tuple[float, float]:
    """Each group's multiplier for the nearest point with Σ weight · |z| ≤ radius.

    Distance is Σ (z − point)² / give. The sum is convex and piecewise linear in the price, so
    Newton's method, started from the last price, ends exactly. Returns the sum of the prices, and
    minus its slope in the radius.
    """
    prices = stiffness = 0.0
    for group in range(len(price)):
        now, slope = price[group], 0.0
        for _ in range(100):
            total, slope = _remaining(start[group], start[group + 1], weight, give, point, now)
            if abs(total - radius) <= 1e-13 * radius or (now == 0 and total <= radius):
                break
            before, now = now, max(now + (total - radius) / slope, 0.0) if slope > 0 else 0.0
            if abs(now - before) <= 1e-15 * now:
                break
        price[group] = now
        if now > 0 and slope > 0:
            prices, stiffness = prices + now, stiffness + 1 / slope
    return prices, stiffness


@kernel
def shrink_balls(
    start: Ints, weight: Floats, give: Floats, price: Floats, count: Floats, point: Floats
) -> None:
    """Replace `point` by each copy's share of the move to that nearest point."""
    for group in range(len(price)):
        for entry in range(start[group], start[group + 1]):
            values, softness = point[entry], give[entry]
            charge, share = price[group] * weight[entry], -1.0 / count[entry]
            for p in range(len(values)):
                most = charge * softness[p]
                values[p] = share * min(max(values[p], -most), most)
