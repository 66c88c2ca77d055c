"""From a controller that meets a bound on β to cheaper ones that still do."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.search.barrier import descend_inside
from dphi_mpi.methods.search.descent import Effort, descend_cost
from dphi_mpi.methods.search.policy import Policy
from dphi_mpi.phi_step.response import PhiStep
from dphi_mpi.problem.arrays import Floats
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
        for slack in _SLACKS:
            aim = max(target * (1 - slack), (start.beta + target) / 2)
            for cheapest in deque(descend_inside(policy, start.scaling, aim, effort), maxlen=1):
                yield (converted := policy.under_own_criterion(cheapest, target))
                if converted.beta <= target:
                    return
            if aim > target * (1 - slack):
                break
        return
    scaling = policy.under_own_criterion(start, target).scaling
    yield from lower_cost_from(steps.phi_step, scaling, target, effort)


def lower_cost_from(
    step: PhiStep, scaling: Floats, bound: float, effort: Effort
) -> Iterator[Iterate]:
    """The Φ step at a scaling that allows the bound, and then a descent over scalings."""
    if not isinstance(response := step.solve(scaling, bound), Refusal):
        yield Iterate(response, scaling, step.layout.norm(response.magnitude, scaling))
        yield from descend_cost(step, scaling, response, bound, effort)
