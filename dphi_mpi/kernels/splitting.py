"""The row update of ADMM, and the maps between the columns' outputs and the rows' entries.

An entry on the row side may be a sum over several columns. Each summand is a *copy*: copy c is
value[c] times output row[c], and belongs to the entry in slot[c]. `root` is the square root of the
penalty γ on each slot and tap; the state is stored times `root`. A group's *price* is the Lagrange
multiplier of its bound. phi_step/admm/splitting.py gives the iteration.
"""

from __future__ import annotations

from typing import NamedTuple

from dphi_mpi.kernels.compiler import inner, kernel
from dphi_mpi.kernels.layout import Floats2D, Singles2D
from dphi_mpi.problem.arrays import Bools, Floats, Ints


class Copies(NamedTuple):
    """The copies, in the order of their output rows."""

    row: Ints
    slot: Ints
    value: Floats
    opens: Bools  # whether it is the first of its slot


class Iterate(NamedTuple):
    """One term's share of ADMM's arrays."""

    root: Floats2D  # on the slots
    state: Floats2D  # on the copies
    y: Floats2D  # on the outputs
    shift: Floats2D  # on the slots: each copy's share of the row side's last proximal step
    mirror: float  # the row side starts from y + mirror · (y − state): 1 for ADMM


# A sum over copies is cleared at its first summand, which saves a pass over the whole array.
@inner
def _clear_if(first: bool, total: Floats) -> None:
    for p in range(len(total) if first else 0):
        total[p] = 0.0


@inner
def _add_copy(copies: Copies, c: int, root: Floats, own: Floats, linear_term: Floats2D) -> None:
    out, value = linear_term[copies.row[c]], copies.value[c]
    _clear_if(c == 0 or copies.row[c] != copies.row[c - 1], out)
    for p in range(len(out)):
        out[p] += value * root[p] * own[p]


@kernel
def set_linear_term(copies: Copies, root: Floats2D, state: Floats2D, linear_term: Floats2D) -> None:
    """Σ value · root · state over the copies of each output that has any."""
    for c in range(len(state)):
        _add_copy(copies, c, root[copies.slot[c]], state[c], linear_term)


@kernel
def reflect(copies: Copies, now: Iterate) -> None:
    """The row side's start, summed over the copies of each slot. It takes the shift's place."""
    for c in range(len(now.state)):
        out, root, own = now.shift[copies.slot[c]], now.root[copies.slot[c]], now.state[c]
        output, value = now.y[copies.row[c]], (1 + now.mirror) * copies.value[c]
        _clear_if(copies.opens[c], out)
        for p in range(len(out)):
            out[p] += value * output[p] - now.mirror * own[p] / root[p]


@kernel
def advance(
    copies: Copies,
    now: Iterate,
    relaxation: float,
    unit: float,
    steps: Singles2D,
    linear_term: Floats2D,
) -> None:
    """Add relaxation · step to the state, store step / unit, and do `set_linear_term`.

    The *step* is y + shift − state, times `root`. In ADMM that is the row side's copy less y.
    """
    scale = 1 / unit
    for c in range(len(now.state)):
        root, shift, own = now.root[copies.slot[c]], now.shift[copies.slot[c]], now.state[c]
        output, value, kept = now.y[copies.row[c]], copies.value[c], steps[c]
        for p in range(len(own)):
            step = root[p] * (value * output[p] + shift[p]) - own[p]
            own[p] += relaxation * step
            kept[p] = scale * step
        _add_copy(copies, c, root, own, linear_term)


@kernel
def measure_step(
    copies: Copies, now: Iterate, unit: float, steps: Singles2D, reach: float
) -> tuple[float, float, float, int]:
    """Store the step of `advance`, without taking it.

    Returns its product with the multiplier, its square, the square of the column side's copies, and
    the number of taps at which the two sides are more than `reach` apart.
    """
    scale, first_order, square, size, apart = 1 / unit, 0.0, 0.0, 0.0, 0
    for c in range(len(now.state)):
        root, shift, own = now.root[copies.slot[c]], now.shift[copies.slot[c]], now.state[c]
        output, value, kept = now.y[copies.row[c]], copies.value[c], steps[c]
        for p in range(len(own)):
            copy = root[p] * value * output[p]
            step = copy - own[p] + root[p] * shift[p]
            kept[p] = scale * step
            first_order += (copy - own[p]) * step
            square, size = square + step * step, size + copy * copy
            apart += not abs(now.mirror * (copy - own[p]) + root[p] * shift[p]) <= reach * root[p]
    return first_order, square, size, apart


@kernel
def change_root(copies: Copies, now: Iterate, root: Floats2D, weight: Floats2D) -> None:
    """Express the state in a new `root`, with y and the multipliers as they are.

    `weight` gets what the new γ comes to on each output that has copies.
    """
    for c in range(len(now.state)):
        old, new, own = now.root[copies.slot[c]], root[copies.slot[c]], now.state[c]
        output, value, out = now.y[copies.row[c]], copies.value[c], weight[copies.row[c]]
        _clear_if(c == 0 or copies.row[c] != copies.row[c - 1], out)
        for p in range(len(own)):
            copy = value * output[p]
            own[p] = new[p] * copy - (old[p] * copy - own[p]) * old[p] / new[p]
            out[p] += (value * new[p]) ** 2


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


@inner
def _price(
    first: int,
    last: int,
    weight: Floats,
    step_size: Floats,
    point: Floats,
    radius: float,
    now: float,
) -> tuple[float, float]:
    """A group's multiplier for the nearest point with Σ weight · |z| ≤ radius, and the sum's slope.

    Distance is Σ (z − point)² / step_size. The sum is convex and piecewise linear in the price, so
    Newton's method, started from the last price `now`, ends exactly.
    """
    slope = 0.0
    for _ in range(100):
        total, slope = _remaining(first, last, weight, step_size, point, now)
        if abs(total - radius) <= 1e-13 * radius or (now == 0 and total <= radius):
            break
        before, now = now, max(now + (total - radius) / slope, 0.0) if slope > 0 else 0.0
        if abs(now - before) <= 1e-15 * now:
            break
    return now, slope


@kernel
def price_balls(
    start: Ints, weight: Floats, step_size: Floats2D, point: Floats2D, radius: float, price: Floats
) -> tuple[float, float]:
    """Update each group's price. Returns the prices' sum, and minus its slope in the radius."""
    prices = stiffness = 0.0
    for group in range(len(price)):
        first, last = start[group], start[group + 1]
        price[group], slope = _price(first, last, weight, step_size, point, radius, price[group])
        if price[group] > 0 and slope > 0:
            prices, stiffness = prices + price[group], stiffness + 1 / slope
    return prices, stiffness


@kernel
def shrink_balls(
    start: Ints,
    weight: Floats,
    step_size: Floats2D,
    point: Floats2D,
    radius: float,
    price: Floats,
    count: Floats,
) -> None:
    """Update each group's price, and soft-threshold at it: the projection on its weighted ℓ1 ball.

    `point` is replaced by the move to its projection, divided by the entry's `count` of copies.
    """
    for group in range(len(price)):
        first, last = start[group], start[group + 1]
        price[group], _ = _price(first, last, weight, step_size, point, radius, price[group])
        for entry in range(first, last):
            values, steps = point[entry], step_size[entry]
            charge, share = price[group] * weight[entry], -1.0 / count[entry]
            for p in range(len(values)):
                most = charge * steps[p]
                values[p] = share * min(max(values[p], -most), most)


@kernel
def ball_penalty(
    entries: Floats2D, weight: Floats, slope: Floats, zero_threshold: float, floor: float
) -> None:
    """Replace each tap z by weight² · (slope / (weight · |z| + zero_threshold) + floor)."""
    for entry in range(len(entries)):
        values, w, top = entries[entry], weight[entry], slope[entry]
        for p in range(len(values)):
            values[p] = w * w * (top / (w * abs(values[p]) + zero_threshold) + floor)


@kernel
def limit_change(penalty: Floats2D, root: Floats2D, least: float, most: float) -> None:
    """Clip a new γ to these multiples of the present one."""
    for entry in range(len(penalty)):
        new, old = penalty[entry], root[entry]
        for p in range(len(new)):
            new[p] = min(max(new[p], least * old[p] ** 2), most * old[p] ** 2)
