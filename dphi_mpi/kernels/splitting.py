"""The row update of ADMM, and the maps between the columns' outputs and the rows' entries.

An entry on the row side may be a sum over several columns. Each summand is a *copy*: copy c is
value[c] times output row[c], and belongs to the entry in slot[c]. `root` is the square root of the
penalty γ on each slot and tap; the state is stored times `root`. A group's *price* is the Lagrange
multiplier of its bound. phi_step/admm/splitting.py gives the iteration.
"""

from __future__ import annotations

from typing import NamedTuple

from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.kernels.layout import Floats2D
from dphi_mpi.problem.arrays import Floats, Ints


class Copies(NamedTuple):
    """Each copy's output row, the slot of the entry that it adds to, and its coefficient."""

    row: Ints
    slot: Ints
    value: Floats


@kernel
def add_linear_term(copies: Copies, root: Floats2D, state: Floats2D, linear_term: Floats2D) -> None:
    """Add value · root · state of each copy to its output's row of `linear_term`."""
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
def reflect(copies: Copies, root: Floats2D, state: Floats2D, y: Floats2D, total: Floats2D) -> None:
    """Add 2 y − state into each slot."""
    for c in range(len(state)):
        out, scale, own = total[copies.slot[c]], root[copies.slot[c]], state[c]
        output, twice = y[copies.row[c]], 2.0 * copies.value[c]
        for p in range(len(out)):
            out[p] += twice * output[p] - own[p] / scale[p]


@kernel
def disagreement(
    copies: Copies, root: Floats2D, state: Floats2D, y: Floats2D, shift: Floats2D, out: Floats2D
) -> None:
    """The row side's copy, 2 y − state + shift, less the column side's; times `root`."""
    for c in range(len(state)):
        result, scale, own = out[c], root[copies.slot[c]], state[c]
        output, moved, value = y[copies.row[c]], shift[copies.slot[c]], copies.value[c]
        for p in range(len(result)):
            result[p] = scale[p] * (value * output[p] + moved[p]) - own[p]


@inner
def _remaining(
    first: int, last: int, weight: Floats, step_size: Floats, point: Floats, price: float
) -> tuple[float, float]:
    """The weighted sum that is left after shrinking at this price, and minus its slope."""
    total = slope = 0.0
    for entry in range(first, last):
        values, steps, w = point[entry], step_size[entry], weight[entry]
        left = step_sum = 0.0
        for p in range(len(values)):
            rest = abs(values[p]) - price * w * steps[p]
            left += rest if rest > 0 else 0.0
            step_sum += steps[p] if rest > 0 else 0.0
        total, slope = total + w * left, slope + w * w * step_sum
    return total, slope


@kernel
def price_balls(
    start: Ints, weight: Floats, step_size: Floats2D, point: Floats2D, radius: float, price: Floats
) -> tuple[float, float]:
    """Each group's multiplier for the nearest point with Σ weight · |z| ≤ radius.

    Distance is Σ (z − point)² / step_size. The sum is convex and piecewise linear in the price, so
    Newton's method, started from the last price, ends exactly. Returns the sum of the prices, and
    minus its slope in the radius.
    """
    prices = stiffness = 0.0
    for group in range(len(price)):
        now, slope = price[group], 0.0
        for _ in range(100):
            total, slope = _remaining(start[group], start[group + 1], weight, step_size, point, now)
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
    start: Ints, weight: Floats, step_size: Floats2D, price: Floats, count: Floats, point: Floats2D
) -> None:
    """Soft-threshold at the given prices: the projection on each group's weighted ℓ1 ball.

    `point` is replaced by the move to its projection, divided by the entry's `count` of copies.
    """
    for group in range(len(price)):
        for entry in range(start[group], start[group + 1]):
            values, steps = point[entry], step_size[entry]
            charge, share = price[group] * weight[entry], -1.0 / count[entry]
            for p in range(len(values)):
                most = charge * steps[p]
                values[p] = share * min(max(values[p], -most), most)
