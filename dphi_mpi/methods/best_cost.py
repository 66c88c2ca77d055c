"""The least cost at a given β, with the scaling optimised for cost."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator, Iterator

from dphi_mpi.methods.barrier import descend_inside
from dphi_mpi.methods.descent import Effort, descend_cost
from dphi_mpi.methods.iterate import Ending, Followed, Iterate, Iterates
from dphi_mpi.methods.local_search import search_locally
from dphi_mpi.methods.margin_search import search_margin
from dphi_mpi.methods.policy import Policy, has_independent_margin
from dphi_mpi.methods.steps import Steps
from dphi_mpi.phi_step.response import PhiStep
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.refusal import Refusal
from dphi_mpi.problem.status import Status

_EFFORT = Effort(steps=300, settled=2e-5)
_ROOMS = (2e-5, 3e-4, 3e-3)
_DONE = Ending("No small change of the scaling lowers the cost.")


def best_cost(steps: Steps, target: float) -> Iterates:
    if not has_independent_margin(steps):
        return (yield from _coupled(steps, target))
    policy = Policy(steps)
    start = yield from reach_margin(policy, target, f"beta_max = {target:g}")
    if isinstance(start, Ending):
        return start
    yield from cheapen(policy, start, target, _EFFORT)
    return _DONE


def reach_margin(
    policy: Policy, target: float, name: str
) -> Generator[Iterate, None, Iterate | Ending]:
    """An iterate of the policy's own with β < target, or why there is none."""
    if (refusal := policy.step.subproblems.refusal) is not None:
        return Ending.of(refusal, math.inf, first=True)
    for gap in (6e-4, 2e-5):  # the second only if the target lies between the first's bounds
        for best in search_margin(policy, gap):
            yield policy.in_own_terms(best, target)
            if best.beta <= target * (1 - gap):
                return best
        if best.beta <= target:
            return best
        if (bound := best.lower_bound) is not None and bound.beta > target:
            nodes = ", ".join(map(str, bound.nodes))
            return Ending(
                f"No local controller meets {name}: the least β is {best.beta:.6g}, for a best "
                f"margin of {1 / best.beta:.6g}, and it is proved to be at least {bound.beta:.6g}. "
                f"Relax the target, or add a hop or an actuator near node {nodes}.",
                Status.INFEASIBLE,
            )
    return Ending(
        f"The least β found is {best.beta:.6g}, which misses {name}.", Status.TARGET_MISSED
    )


def cheapen(policy: Policy, start: Iterate, target: float, effort: Effort) -> Iterator[Iterate]:
    """From a policy's iterate within the target, ever cheaper ones in the workshop's terms."""
    steps = policy.steps
    if policy.step is steps.phi_step:
        yield from descend_inside(policy, start.scaling, target, effort)
        return
    if steps.columns_of_cost and steps.settings.performance.norm == "h2":
        # L1 by way of L∞. Its own scaling is found afterwards, and needs some room; the less it
        # has, the more rounds that takes. So start with little, and give more if that fails.
        for room in _ROOMS:
            aim = max(target * (1 - room), (start.beta + target) / 2)
            for cheapest in deque(descend_inside(policy, start.scaling, aim, effort), maxlen=1):
                yield (converted := policy.in_own_terms(cheapest, target))
                if converted.beta <= target:
                    return
            if aim > target * (1 - room):
                break
        return
    scaling = policy.in_own_terms(start, target).scaling
    yield from _from_scaling(steps.phi_step, scaling, target, effort)


def _from_scaling(
    step: PhiStep, scaling: Floats, bound: float, effort: Effort
) -> Iterator[Iterate]:
    if not isinstance(response := step.solve(scaling, bound), Refusal):
        yield Iterate(response, scaling, step.layout.norm(response.magnitude, scaling))
        yield from descend_cost(step, scaling, response, bound, effort)


def _coupled(steps: Steps, target: float) -> Iterates:
    step = steps.settings.algorithm.beta_step
    search = Followed(search_locally(steps.phi_step, steps.d_step, step))
    for iterate in search:
        yield iterate
        if iterate.beta <= target:
            yield from _from_scaling(steps.phi_step, iterate.scaling, target, _EFFORT)
            return _DONE
    return search.ending
