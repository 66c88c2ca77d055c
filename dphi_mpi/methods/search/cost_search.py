"""From a controller that meets a bound on β to cheaper ones that still do."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.search.barrier import descend_inside
from dphi_mpi.methods.search.descent import Effort, descend_cost
from dphi_mpi.methods.search.descent_state import DescentState
from dphi_mpi.methods.search.policy import Policy
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.refusal import Refusal

_SLACKS = (2e-5, 3e-4, 3e-3)  # how far inside an L1 target the L∞ search aims, in turn


def lower_cost(policy: Policy, start: Iterate, target: float, effort: Effort) -> Iterator[Iterate]:
    """Ever cheaper iterates under the problem's criterion, from one of the policy's own."""
    steps = policy.steps
    if policy.step is steps.phi_step:
        yield from descend_inside(policy, start.scaling, target, effort)
        return
    if steps.structure.cost_per_column and steps.structure.norm == "h2":
        # L1 by way of L∞. Its own scaling is found afterwards, and needs some slack; the less it
        # has, the more rounds that takes. So start with little, and give more if that fails.
        notes = steps.bookmarks.notes
        for slack in [slack for slack in _SLACKS if slack >= notes.get("slack", 0)]:
            notes["slack"] = slack
            aim = max(target * (1 - slack), (start.beta + target) / 2)
            for cheapest in deque(descend_inside(policy, start.scaling, aim, effort), maxlen=1):
                yield (converted := policy.under_own_criterion(cheapest, target))
                if converted.beta <= target:
                    return
            if aim > target * (1 - slack):
                break
        return
    place = steps.bookmarks.peek("descent")
    yield from lower_cost_from(
        steps, place.point if place else policy.under_own_criterion(start, target), target, effort
    )


def resumed_start(policy: Policy) -> Iterate | None:
    """The `start` for a `lower_cost` that was interrupted, or None if the run was not in one."""
    bookmarks = policy.steps.bookmarks
    if place := bookmarks.peek("barrier"):
        scaling = policy.restore(place)
        if policy.step is not policy.steps.phi_step:  # it may have to start again, with more slack
            return Iterate(policy.response(), *policy.d_step.minimize(policy.magnitude, scaling))
    place = bookmarks.peek("barrier", "descent")
    return place.point if place else None


def lower_cost_from(
    steps: Steps, start: Iterate, bound: float, effort: Effort
) -> Iterator[Iterate]:
    """The Φ step at the scaling of an iterate that meets the bound, and then a descent from it."""
    step, scaling, state = steps.phi_step, start.scaling, DescentState()
    if place := steps.bookmarks.take("descent"):
        state, _ = DescentState.unpacked(step.layout, place)

    def bookmarked(iterate: Iterate) -> Iterate:
        values, facts = state.packed(step.layout)
        steps.bookmarks.set("descent", iterate, values, **facts)
        return iterate

    bookmarked(start)
    if not isinstance(response := step.solve(scaling, bound), Refusal):
        yield Iterate(response, scaling, step.layout.norm(response.magnitude, scaling))
        yield from map(bookmarked, descend_cost(step, scaling, response, bound, effort, state))
