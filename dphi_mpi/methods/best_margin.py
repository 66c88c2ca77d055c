"""`best-margin`: the least β over all controllers and scalings, with a proved lower bound."""

from __future__ import annotations

import math
from dataclasses import replace

from dphi_mpi.methods.approximate.searches import STALLED, first_iterate, least_beta
from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.iterate import Ending, Iterates, Resume
from dphi_mpi.methods.search.cost_search import lower_cost, resumed_start
from dphi_mpi.methods.search.descent import Effort
from dphi_mpi.methods.search.local_search import search_locally
from dphi_mpi.methods.search.margin_search import search_margin
from dphi_mpi.methods.search.policy import Policy
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.status import Status
from dphi_mpi.problem.tolerances import BEST_MARGIN_GAP, VANISHING_BETA

_EFFORT = Effort(steps=25, settled=2e-3)  # the margin is the point here; best-cost goes further


def run(steps: Steps, resume: Resume | None) -> Iterates:
    """Close the gap between β and its lower bound, and spend what is left of 0.1% on the cost."""
    if not steps.can_prove_margin:
        return (yield from search_locally(steps))
    policy = Policy(steps)
    if (refusal := policy.step.subproblems.refusal) is not None:
        return Ending.refused(refusal, math.inf, first=True)
    notes = steps.bookmarks.notes
    if (best := resumed_start(policy)) is None:
        for best in search_margin(policy):
            notes.setdefault("first_beta", best.beta)
            yield (shown := policy.under_own_criterion(best))
        assert best is not None
        if best.lower_bound is not None:
            promised = best.lower_bound.beta * (1 + 0.99 * BEST_MARGIN_GAP)
        elif best.beta <= VANISHING_BETA * notes["first_beta"]:
            # Step back to where β is more than rounding error, and so can be checked.
            promised = 3 * VANISHING_BETA * notes["first_beta"]
        else:
            return Ending("No lower bound within 0.1% of this β was found.", Status.TARGET_MISSED)
        notes.update(promised=promised, proved=best.lower_bound is not None)
        notes.update(beta=shown.beta, cost=shown.response.cost)
    promised = notes["promised"]
    for cheaper in lower_cost(policy, best, promised, _EFFORT) if promised else ():
        if cheaper.beta <= promised and (
            notes["beta"] > promised or cheaper.response.cost < notes["cost"]
        ):
            notes.update(beta=cheaper.beta, cost=cheaper.response.cost)
            yield replace(cheaper, final=True)
    if notes["beta"] > promised:
        reason = "The least β is a limit that no scaling of bounded spread attains."
        return Ending(reason, Status.TARGET_MISSED)
    if notes["proved"]:
        return Ending("No local controller has a margin more than 0.1% larger.")
    return Ending("The least β is zero, or nearly so.")


def run_approximate(steps: ApproximateSteps, resume: Resume | None) -> Iterates:
    """A local search from the nominal design. No lower bound on β is known."""
    if isinstance(start := (yield from first_iterate(steps, resume)), Ending):
        return start
    yield from least_beta(steps, start)
    return STALLED
