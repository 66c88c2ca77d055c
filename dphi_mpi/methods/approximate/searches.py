"""The searches behind the methods. Each yields an iterate only if its proved figures are better.

A resumed run starts a search from its last iterate, at the price of β that the notes recall.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace

from dphi_mpi.methods.approximate.rounds import STEPS, Rounds
from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.iterate import Ending, Iterate, Resume
from dphi_mpi.problem.refusal import Refusal

_MOST_ROUNDS = 80
_LONGEST_STRIDE = 0.15  # the share by which one round tries to lower β
# The work of `spend_cost`, as the multiplications of a proof times the steps of its descents.
_SPENDING_WORK, _SPENDING_WORK_PER_STATE = 3e10, 1.2e8
_FEWEST_ROUNDS = 3  # these it always makes; they are shortened if the work allows no more
_FIRST_PRICE = 8  # of β, over the share of the cost that may be spent

_SPENT = Ending(
    "The descent on the true closed loop has done the work that it is allowed. A search for a "
    "given beta_max has no such limit."
)
STALLED = Ending("The descent on the true closed loop gains no more.")


class _Stall:
    """Tells when a figure has fallen by less than a share over the last few rounds."""

    def __init__(self, rounds: int, share: float) -> None:
        self._last: deque[float] = deque(maxlen=rounds + 1)
        self._share = share

    def __call__(self, figure: float) -> bool:
        self._last.append(figure)
        return len(self._last) == self._last.maxlen and figure >= self._last[0] * (1 - self._share)


def first_iterate(
    steps: ApproximateSteps, resume: Resume | None, fixed_scaling: bool = False
) -> Generator[Iterate, None, Iterate | Ending]:
    """The checkpoint's iterate; or else the nominal one, which is also yielded."""
    if resume is not None:
        return resume.last
    if isinstance(response := steps.nominal(), Refusal):
        return Ending.refused(response, math.inf, first=True)
    identity = steps.layout.identity()
    if fixed_scaling:
        start = Iterate(response, identity, steps.d_step.beta(response.magnitude, identity))
    else:
        start = steps.best_scaled(response, identity)
    yield start
    return start


def _reached(steps: ApproximateSteps, search: Rounds, fixed_scaling: bool = False) -> Iterate:
    response, scaling = search.response, search.scaling
    if fixed_scaling:
        return Iterate(response, scaling, steps.d_step.beta(response.magnitude, scaling))
    return steps.best_scaled(response, scaling)


def meet_bound(
    steps: ApproximateSteps, start: Iterate, bound: float, fixed_scaling: bool = False
) -> Iterator[Iterate]:
    """Lower β until it is within the bound, and then the cost."""
    search, best, now = steps.rounds(start.response, start.scaling), start, start
    beta_stalled, cost_stalled, inside = _Stall(6, 2e-3), _Stall(4, 3e-4), 1e-3
    for _ in range(_MOST_ROUNDS):
        aim = max(bound * (1 - inside), now.beta * (1 - _LONGEST_STRIDE))
        if not search.bound_beta(aim, fixed_scaling):
            return
        now = _reached(steps, search, fixed_scaling)
        if (max(now.beta, bound), now.response.cost) < (max(best.beta, bound), best.response.cost):
            yield (best := now)
        # The iterates come from outside the bound, so aim further in while they just miss it.
        if bound < now.beta < 1.01 * bound:
            inside = min(1.5 * inside, 5e-3)
        elif now.beta <= bound:
            inside = max(0.6 * inside, 2e-4)
        if cost_stalled(best.response.cost) if best.beta <= bound else beta_stalled(best.beta):
            return


def least_beta(steps: ApproximateSteps, start: Iterate) -> Iterator[Iterate]:
    """Lower β, at an ever higher price in cost, until that gains next to nothing."""
    search, best = steps.rounds(start.response, start.scaling), start
    notes = steps.bookmarks.notes
    price, stalled = notes.get("price", 0.3), _Stall(5, 2e-3)
    for _ in range(_MOST_ROUNDS):
        if not (best.beta > 1e-6 * start.beta and search.price_beta(price)):
            return
        if (now := _reached(steps, search)).beta < best.beta:
            notes["price"] = price
            yield (best := now)
        if stalled(best.beta) and price > 30:
            return
        price = min(1.7 * price, 300)


def spend_cost(
    steps: ApproximateSteps, start: Iterate, limit: float
) -> Generator[Iterate, None, Ending]:
    """Lower β with the cost at most `limit`, by moving the price of β until the cost is there.

    Most of the gain comes in the first rounds, so the work is limited. It is counted, not timed, so
    that the result does not depend on the machine.
    """
    search, best = steps.rounds(start.response, start.scaling, rough=True), start
    least, stalled, notes = start.response.cost, _Stall(3, 3e-3), steps.bookmarks.notes
    if not steps.highest_cost(start.response) < limit:
        return STALLED
    price = _FIRST_PRICE * min(limit / (least or limit) - 1, 1.0)
    allowed = max(_SPENDING_WORK, _SPENDING_WORK_PER_STATE * steps.stacked.part.sizes["x"])
    price, least = notes.get("price", price), notes.get("least_cost", least)
    left = notes.get("work_left", allowed)
    for done in range(int(notes.get("rounds", 0)), _MOST_ROUNDS):
        work = steps.work(search.response)
        length = int(min(max(allowed / ((_FEWEST_ROUNDS + 1) * work), STEPS // 3), STEPS))
        if (left := left - length * work) < 0 and done >= _FEWEST_ROUNDS:
            return _SPENT
        if not (best.beta > 1e-6 * start.beta and search.price_beta(price, length)):
            break
        now, cost = _reached(steps, search), steps.highest_cost(search.response)
        within = now if cost <= limit else _part_way(steps, best, now, limit)
        if within is not None and within.beta < best.beta:
            notes.update(price=price, least_cost=least, work_left=left, rounds=done + 1)
            yield (best := within)
        least = min(least, now.response.cost)
        spent = max((cost - least) / (limit - least), 1e-3)
        if (0.8 < spent < 1.2 or price > 30) and stalled(best.beta):
            break
        price *= min(max((0.98 / spent) ** 0.7, 0.3), 3)
    return STALLED


def _part_way(
    steps: ApproximateSteps, within: Iterate, over: Iterate, limit: float
) -> Iterate | None:
    """A controller between one that is within a limit on the cost and one that is over it.

    The cost is close to convex in the taps, so it stays below the line between the two.
    """
    low, high = steps.highest_cost(within.response), steps.highest_cost(over.response)
    share = 0.99 * (limit - low) / (high - low)
    if not (share > 0.05 and over.beta < within.beta):
        return None
    taps = (1 - share) * within.response.taps.whole() + share * over.response.taps.whole()
    response = steps.containment.prove(taps)
    if isinstance(response, Refusal) or not steps.highest_cost(response) <= limit:
        return None
    return steps.best_scaled(response, over.scaling)


def least_gain(steps: ApproximateSteps, start: Iterate, size: float) -> Iterator[Iterate]:
    """Lower the worst-case gain, from an iterate that has one."""
    search, stalled = steps.rounds(start.response, start.scaling), _Stall(4, 2e-3)
    best = start.worst_gain or 0.0
    for _ in range(_MOST_ROUNDS):
        before = search.response
        if not (best > 0 and search.lower_gain(size)):
            return
        now = _reached(steps, search)
        if (gain := steps.worst_gain(now)) is None:
            search.response = before
        elif gain < best:
            best = gain
            yield replace(now, worst_gain=gain)
        if stalled(best):
            return
