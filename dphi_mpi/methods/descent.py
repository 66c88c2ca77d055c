"""Lower the cost at a fixed β by moving the scaling.

A Φ step's prices are the slopes of its cost in the logs of the weights v_i / v_k. So the slope in
log v is, for each channel, the prices of the entries that read it less those of its own line.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.phi_step.pattern import Pattern
from dphi_mpi.phi_step.response import Failure, PhiStep, Response
from dphi_mpi.problem.arrays import Floats, totals

_MEMORY = 12
_LONGEST = 0.7  # the most that one step moves a log


class Effort(NamedTuple):
    steps: int
    settled: float  # the relative gain over five steps at which the descent ends


def _slope(pattern: Pattern, price: Floats) -> tuple[Floats, Floats]:
    """The gradient in the owned slots, and the prices that meet in each: a guess at curvature."""
    halo, own = pattern.halo, pattern.own[pattern.line]
    price = np.where(own == pattern.other, 0.0, price)
    read = halo.collect(totals(pattern.other, price, halo.size))[: halo.owned]
    paid = totals(own, price, halo.owned)
    return read - paid, read + paid


def descend_cost(
    phi_step: PhiStep, scaling: Floats, response: Response, bound: float, effort: Effort
) -> Iterator[Iterate]:
    """Limited-memory BFGS from a Φ step's response at this scaling and bound. Yields each gain."""
    pattern = phi_step.pattern
    network, halo = pattern.network, pattern.halo
    pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
    costs = deque([response.cost], maxlen=6)
    if response.price is None or not response.cost > 0:
        return
    slope, load = _slope(pattern, response.price)
    length = 0.1
    for _ in range(effort.steps):
        typical = response.cost / network.sum(halo.owned)
        direction = _direction(pattern, slope, 1 / (load + 0.1 * typical), pairs)
        direction = direction.clip(-_LONGEST / length, _LONGEST / length)
        if not (descent := network.sum(slope @ direction)) < 0:
            if not pairs:
                return
            pairs.clear()
            continue
        while True:
            moved = scaling.copy()
            moved[: halo.owned] *= np.exp(length * direction)
            found = phi_step.solve(halo.spread(moved), bound, trial=True)
            if (
                not isinstance(found, Failure)
                and found.cost <= response.cost + 1e-4 * length * descent
            ):
                break
            length /= 3
            if -length * descent < 0.02 * effort.settled * response.cost:
                return
        scaling, response = moved, found
        yield Iterate(response, scaling, pattern.norm(response.magnitude, scaling))
        costs.append(response.cost)
        if response.price is None or (
            len(costs) == costs.maxlen and costs[0] < (1 + effort.settled) * costs[-1]
        ):
            return
        before, (slope, load) = slope, _slope(pattern, response.price)
        move, change = length * direction, slope - before
        if (curvature := network.sum(move @ change)) > 0:
            pairs.append((move, change, curvature))
        length = min(1.0, 4 * length)


def _direction(
    pattern: Pattern, slope: Floats, softness: Floats, pairs: deque[tuple[Floats, Floats, float]]
) -> Floats:
    network, direction, amounts = pattern.network, -slope, []
    for move, change, curvature in reversed(pairs):
        amounts.append(network.sum(move @ direction) / curvature)
        direction = direction - amounts[-1] * change
    direction = softness * direction
    if pairs:
        _, change, curvature = pairs[-1]
        direction *= curvature / network.sum(change @ (softness * change))
    for (move, change, curvature), amount in zip(pairs, reversed(amounts), strict=True):
        direction += (amount - network.sum(change @ direction) / curvature) * move
    return direction
