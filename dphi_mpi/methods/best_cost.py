"""`best-cost`: the least cost at `beta_max`, with the scaling optimised for cost.

Without `beta_max`, it is the least β within `cost_max` or `cost_slack`.
"""

from __future__ import annotations

from dphi_mpi.methods.approximate.searches import STALLED, first_iterate, meet_bound, spend_cost
from dphi_mpi.methods.approximate.steps import ApproximateSteps
from dphi_mpi.methods.iterate import Ending, Followed, Iterates, Resume
from dphi_mpi.methods.nominal import nominal_iterate
from dphi_mpi.methods.search.cost_search import lower_cost, lower_cost_from, resumed_start
from dphi_mpi.methods.search.descent import Effort
from dphi_mpi.methods.search.local_search import search_locally
from dphi_mpi.methods.search.margin_search import reach_margin
from dphi_mpi.methods.search.policy import Policy
from dphi_mpi.methods.search.trade_off import TradeOff
from dphi_mpi.methods.steps import Steps

_EFFORT = Effort(steps=300, settled=2e-5)
_DONE = Ending("No small change of the scaling lowers the cost.")


def run(steps: Steps, resume: Resume | None) -> Iterates:
    """Lower β until it meets the target, and then lower the cost at that β."""
    target = steps.settings.algorithm.beta_max
    if target is None:
        return (yield from _within_cost(steps, resume))
    if not steps.can_prove_margin:
        return (yield from _with_coupled_columns(steps, target))
    policy = Policy(steps)
    start = resumed_start(policy) or (yield from reach_margin(policy, target))
    if isinstance(start, Ending):
        return start
    yield from lower_cost(policy, start, target, _EFFORT)
    return _DONE


def _within_cost(steps: Steps, resume: Resume | None) -> Iterates:
    if isinstance(nominal := nominal_iterate(steps), Ending):
        return nominal
    if resume is None:
        yield nominal
    limit = steps.settings.algorithm.cost_limit(nominal.response.cost)
    if nominal.response.cost > limit:
        return Ending("Even the nominal controller costs more.")
    yield from TradeOff(steps, nominal).within_cost(limit)
    return Ending("No lower β was found within the limit on the cost.")


def _with_coupled_columns(steps: Steps, target: float) -> Iterates:
    if place := steps.bookmarks.peek("descent"):
        yield from lower_cost_from(steps, place.point, target, _EFFORT)
        return _DONE
    search = Followed(search_locally(steps))
    for iterate in search:
        yield iterate
        if iterate.beta <= target:
            yield from lower_cost_from(steps, iterate, target, _EFFORT)
            return _DONE
    return search.ending


def run_approximate(steps: ApproximateSteps, resume: Resume | None) -> Iterates:
    """A descent over the taps and the scaling together, from the nominal design."""
    algorithm = steps.settings.algorithm
    if isinstance(start := (yield from first_iterate(steps, resume)), Ending):
        return start
    if algorithm.beta_max is not None:
        yield from meet_bound(steps, start, algorithm.beta_max)
        return STALLED
    nominal_cost = resume.first_cost if resume else start.response.cost
    return (yield from spend_cost(steps, start, algorithm.cost_limit(nominal_cost)))
