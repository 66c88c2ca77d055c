"""The least β over all controllers and scalings, where the columns are independent."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

from dphi_mpi.d_step.propagation import geometric_step, lower_slack_channels
from dphi_mpi.methods.iterate import Ending, Iterate
from dphi_mpi.methods.search.lower_bound import find_lower_bound, standalone_proof
from dphi_mpi.methods.search.policy import Policy
from dphi_mpi.problem.refusal import Cause, Refusal, explain
from dphi_mpi.problem.status import Status
from dphi_mpi.problem.tolerances import MARGIN_SEARCH_GAP, VANISHING_BETA

_ROUNDS = 100
_FACTS = ("start", "idle", "done")


def search_margin(policy: Policy, gap: float = MARGIN_SEARCH_GAP) -> Iterator[Iterate]:
    """Yield ever better iterates. The last has a lower bound within `gap`, if one is found.

    Under L∞ this is policy iteration: best responses, then the best scaling for them. Under ν that
    would stall, as a best response ties all its entries, so the scaling takes damped power steps.
    """
    layout, d_step = policy.layout, policy.d_step
    place = policy.steps.bookmarks.take("margin")
    scaling = policy.restore(place) if place else layout.identity()
    best = Iterate(policy.response(), *d_step.minimize(policy.magnitude, scaling))
    start, idle, first = (place.facts[name] for name in _FACTS) if place else (best.beta, 0, 0)
    policy.bookmark("margin", scaling, gap=gap, start=start, idle=idle, done=first)
    yield best
    for done in range(first + 1, _ROUNDS + 1):
        if not best.beta > VANISHING_BETA * start or idle > 12:
            return
        responses = policy.respond(scaling)
        scaled_norm = d_step.scaled_norm(policy.magnitude)
        found = d_step.minimize(policy.magnitude, scaling)
        progress = 1 - found.beta / best.beta
        idle = 0 if progress > gap / 20 else idle + 1
        if progress > 0:
            best = Iterate(policy.response(), *found)
        bound = None
        if progress < gap:
            aim, accept = best.beta * (1 - 0.7 * gap), best.beta * (1 - gap)
            bound = find_lower_bound(policy, scaling, responses, aim, accept)
        if bound is not None:
            yield Iterate(best.response, best.scaling, best.beta, bound)
            return
        if layout.criterion == "nu":
            scaling = geometric_step(scaled_norm, scaling, best.beta)
        else:  # once progress slows, lowering the channels with slack is what frees the others
            rounds = 16 if progress < gap else 0
            scaling = lower_slack_channels(scaled_norm, found.scaling, best.beta, rounds)
        policy.bookmark("margin", scaling, gap=gap, start=start, idle=idle, done=done)
        if progress > 0:
            yield best


def reach_margin(
    policy: Policy, target: float, size: float | None = None
) -> Generator[Iterate, None, Iterate | Ending]:
    """Search until β < target, and return that iterate of the policy's; or say why there is none.

    `size` is the size of Δ that asks for this target, if it is not `beta_max`.
    """
    if (refusal := policy.step.subproblems.refusal) is not None:
        return Ending.refused(refusal, math.inf, first=True)
    # The finer gap is needed only if the target lies between β and the first lower bound.
    for gap in (MARGIN_SEARCH_GAP, 2e-5):
        if (place := policy.steps.bookmarks.peek("margin")) and place.facts["gap"] < gap:
            continue
        for best in search_margin(policy, gap):
            yield policy.under_own_criterion(best, target)
            if best.beta <= target * (1 - gap):
                return best
        if best.beta <= target:
            return best
        if (bound := best.lower_bound) is not None and bound.beta > target:
            nodes, proof = tuple(bound.nodes), standalone_proof(policy, bound.certificate)
            refusal = Refusal(Cause.MARGIN, True, nodes, target, size, best.beta, bound.beta, proof)
            return Ending(explain(refusal), Status.INFEASIBLE, refusal)
    refusal = Refusal(Cause.MARGIN, False, (), target, size, best.beta)
    return Ending(explain(refusal), Status.TARGET_MISSED, refusal)
