"""Lower the cost at a fixed β by moving the scaling.

Each trial takes two reductions: the Φ step's own, and one for the `Slope` at its response.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.search.descent_state import FIRST_LENGTH, DescentState
from dphi_mpi.methods.search.slope import Slope
from dphi_mpi.phi_step.response import PhiStep, Response
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.refusal import Refusal

_TRIALS = 14
_LONGEST = 0.7  # the most that one step moves a log


class Effort(NamedTuple):
    """How long a descent goes on."""

    steps: int
    settled: float  # the relative gain over five steps at which the descent ends


class _Step(NamedTuple):
    """A trial that lowered the cost."""

    share: float  # of the move
    iterate: Iterate
    slope: Slope | None  # None where no bound has a price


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
    pairs, costs = state.pairs, state.costs
    if response.price is None or not response.cost > 0:
        return
    if not costs:
        costs.append(response.cost)
    slope: Slope | None = Slope(layout, response, pairs)
    while state.steps < effort.steps and slope is not None:
        if len(costs) == costs.maxlen and costs[0] < (1 + effort.settled) * costs[-1]:
            return
        state.steps, length = state.steps + 1, state.length
        move = (length * slope.direction()).clip(-_LONGEST, _LONGEST)
        step = _line_search(phi_step, scaling, response.cost, bound, slope, move, effort, state)
        if step is None:
            if not pairs:
                return
            slope.forget(pairs)  # the curvature may be stale; try the plain slope
            state.length = FIRST_LENGTH
            continue
        scaling, response, slope = step.iterate.scaling, step.iterate.response, step.slope
        costs.append(response.cost)
        if slope is not None:
            slope.remember(pairs)
        state.length = min(1.0, 4 * length * step.share)
        yield step.iterate


def _line_search(
    phi_step: PhiStep,
    scaling: Floats,
    cost: float,
    bound: float,
    slope: Slope,
    move: Floats,
    effort: Effort,
    state: DescentState,
) -> _Step | None:
    """A share of the move that is cheaper, and if possible one where the slope has eased.

    The cost is steep near the scalings at which the Φ step is infeasible. BFGS learns where they
    are only from a step that comes near them, so the search lengthens as well as shortens.
    """
    layout = phi_step.layout
    comm, halo, worthwhile = layout.comm, layout.halo, 0.002 * effort.settled * cost
    # These two travel with the first trial's reduction.
    gain = comm.defer(-slope.gradient @ move, "sum")
    size = comm.defer(abs(move).max(initial=0), "max")
    share, low, high, best = 1.0, 0.0, math.inf, None
    for _ in range(_TRIALS):
        moved = scaling.copy()
        moved[: halo.owned] *= np.exp(share * move)
        found = phi_step.solve(halo.spread(moved), bound, trial=True)
        if not gain.value > worthwhile:
            break
        if isinstance(found, Refusal) or found.cost > cost - 1e-4 * share * gain.value:
            high = share
        else:
            came = share * move, slope.gradient
            there = None if found.price is None else Slope(layout, found, state.pairs, came)
            iterate = Iterate(found, moved, layout.norm(found.magnitude, moved))
            low, best = share, _Step(share, iterate, there)
            if there is None or -there.along_last_move() < 0.9 * share * gain.value:
                break
        if math.isinf(high):
            share = min(3 * share, _LONGEST / (size.value or 1))
        else:
            share = low + (high - low) / (2 if low else 3)
        if not (share - low) * gain.value > worthwhile:
            break
    return best
