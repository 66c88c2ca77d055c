"""Lower the cost at a fixed β by moving the scaling.

The *price* of an entry of M is the slope of the Φ step's cost in the log of that entry's factor
v[i] / v[k]. So the slope in log v is, for each channel, the prices of the entries that read it less
those of the entries that it holds.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.search.bfgs import CurvaturePair, inverse_hessian_times
from dphi_mpi.methods.search.descent_state import FIRST_LENGTH, DescentState
from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout
from dphi_mpi.phi_step.response import PhiStep, Response
from dphi_mpi.problem.arrays import Floats, totals
from dphi_mpi.problem.refusal import Refusal

_TRIALS = 14
_LONGEST = 0.7  # the most that one step moves a log


class Effort(NamedTuple):
    """How long a descent goes on."""

    steps: int
    settled: float  # the relative gain over five steps at which the descent ends


def _slope(layout: MagnitudeLayout, price: Floats) -> tuple[Floats, Floats]:
    """The gradient in log v on the owned slots; and the sum of the prices in each, as a guess at
    curvature.
    """
    halo, own = layout.halo, layout.own[layout.entry_channels()]
    price = np.where(own == layout.other, 0.0, price)
    read = halo.collect(totals(layout.other, price, halo.size))[: halo.owned]
    paid = totals(own, price, halo.owned)
    return read - paid, read + paid


def descend_cost(
    phi_step: PhiStep,
    scaling: Floats,
    response: Response,
    bound: float,
    effort: Effort,
    state: DescentState | None = None,
) -> Iterator[Iterate]:
    """Limited-memory BFGS from a Φ step's response at this scaling and bound. Yields each gain.

    It goes on from `state`, and has that up to date whenever it yields.
    """
    layout, state = phi_step.layout, state or DescentState()
    comm, halo, pairs, costs = layout.comm, layout.halo, state.pairs, state.costs
    if response.price is None or not response.cost > 0:
        return
    if not costs:
        costs.append(response.cost)
    slope, curvature_guess = _slope(layout, response.price)
    while state.steps < effort.steps and response.price is not None:
        if len(costs) == costs.maxlen and costs[0] < (1 + effort.settled) * costs[-1]:
            return
        state.steps, length = state.steps + 1, state.length
        typical = response.cost / comm.sum(halo.owned)
        direction = _direction(layout, slope, 1 / (curvature_guess + 0.1 * typical), pairs)
        direction = direction.clip(-_LONGEST / length, _LONGEST / length)
        step = _line_search(phi_step, scaling, response, bound, slope, length * direction, effort)
        if step is None:
            if not pairs:
                return
            pairs.clear()  # the curvature may be stale; try the plain slope
            state.length = FIRST_LENGTH
            continue
        share, scaling, response = step
        length *= share
        costs.append(response.cost)
        if response.price is not None:
            before, (slope, curvature_guess) = slope, _slope(layout, response.price)
            move, change = length * direction, slope - before
            if (curvature := comm.sum(move @ change)) > 0:
                pairs.append(CurvaturePair(move, change, curvature))
        state.length = min(1.0, 4 * length)
        yield Iterate(response, scaling, layout.norm(response.magnitude, scaling))


def _line_search(
    phi_step: PhiStep,
    scaling: Floats,
    response: Response,
    bound: float,
    slope: Floats,
    move: Floats,
    effort: Effort,
) -> tuple[float, Floats, Response] | None:
    """A share of the move that is cheaper, and if possible one where the slope has eased.

    The cost is steep near the scalings at which the Φ step is infeasible. BFGS learns where they
    are only from a step that comes near them, so the search lengthens as well as shortens.
    """
    layout = phi_step.layout
    comm, halo = layout.comm, layout.halo
    gain, longest = (
        -comm.sum(slope @ move),
        _LONGEST / (comm.max(abs(move).max(initial=0)) or 1),
    )
    share, low, high, best = 1.0, 0.0, math.inf, None
    for _ in range(_TRIALS):
        if not (share - low) * gain > 0.002 * effort.settled * response.cost:
            break
        moved = scaling.copy()
        moved[: halo.owned] *= np.exp(share * move)
        found = phi_step.solve(halo.spread(moved), bound, trial=True)
        if isinstance(found, Refusal) or found.cost > response.cost - 1e-4 * share * gain:
            high = share
        else:
            low, best = share, (share, moved, found)
            if found.price is None or -comm.sum(_slope(layout, found.price)[0] @ move) < 0.9 * gain:
                break
        share = (
            min(3 * share, longest) if math.isinf(high) else low + (high - low) / (2 if low else 3)
        )
    return best


def _direction(
    layout: MagnitudeLayout,
    slope: Floats,
    inverse_curvature: Floats,
    pairs: deque[CurvaturePair],
) -> Floats:
    """The quasi-Newton direction, from a diagonal first guess at the inverse Hessian."""
    comm = layout.comm

    def first_guess(vector: Floats) -> Floats:
        guess = inverse_curvature * vector
        if pairs:
            _, change, curvature = pairs[-1]
            guess *= curvature / comm.sum(change @ (inverse_curvature * change))
        return guess

    return inverse_hessian_times(comm, pairs, -slope, first_guess)
