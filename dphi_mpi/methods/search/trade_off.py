"""The least cost as a function of the bound on β, under exact containment."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.search.cost_search import lower_cost, lower_cost_from
from dphi_mpi.methods.search.descent import Effort
from dphi_mpi.methods.search.local_search import search_locally
from dphi_mpi.methods.search.margin_search import search_margin
from dphi_mpi.methods.search.policy import Policy
from dphi_mpi.methods.steps import Steps
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.tolerances import BOUND_MET, VANISHING_BETA

CLOSE = 1e-3  # two values of β that are within this share of each other count as the same

_EFFORT = Effort(steps=300, settled=1e-4)
_COUPLED_EFFORT = Effort(steps=40, settled=1e-3)  # each Φ step is then a whole run of ADMM
_MOST_PROBES = 14
_NEXT_PROBE = 0.95  # of β, before a local search that is over the limit is looked at again
_UNSPENT = 3e-3  # the share of the allowed rise in cost that may be left unused
_INSIDE = 1 - 1e-5  # of the limit, which `Targets` takes from a nominal cost that is this exact


class TradeOff:
    """Finds the cheapest controller at any β that `lower_beta` has got below. Collective.

    Attributes:
        least_beta: the least β so far, but no lower than can be told from rounding error.
    """

    def __init__(self, steps: Steps, nominal: Iterate) -> None:
        self._steps, self._nominal = steps, nominal
        self._policy = Policy(steps) if steps.can_prove_margin else None
        self._most_robust = nominal  # an iterate of the policy's, if there is one
        self._scalings: list[tuple[float, Floats]] = []  # each with a β that it allows
        self.least_beta = nominal.beta

    def lower_beta(self) -> Iterator[Iterate]:
        """The iterates of the search that `best-margin` makes.

        Only this search sets bookmarks. So a run that was stopped after it repeats its last round.
        """
        policy, floor = self._policy, 3 * VANISHING_BETA * self._nominal.beta
        for found in search_margin(policy) if policy else self._local_iterates():
            if policy or found.beta <= self._most_robust.beta:
                self._most_robust, self.least_beta = found, max(found.beta, floor)
            if policy is None:
                self._scalings.append((found.beta, found.scaling))
            if found.beta >= floor:
                yield policy.under_own_criterion(found) if policy else found

    def _local_iterates(self) -> Iterator[Iterate]:
        steps = self._steps
        if place := steps.bookmarks.peek("shrinking steps"):  # its next step may find no other
            response = place.point.response
            yield Iterate(response, *steps.d_step.minimize(response.magnitude, place.point.scaling))
        yield from search_locally(steps)

    def cheapest(self, bound: float) -> Iterate | None:
        """The cheapest controller found with β at most `bound`, which is at least `least_beta`."""
        policy, start = self._policy, self._most_robust
        own_scaling = policy is None or policy.step is self._steps.phi_step
        if own_scaling and (allowed := [each for each in self._scalings if each[0] <= bound]):
            beta, scaling = max(allowed, key=lambda each: each[0])
            start = replace(start, scaling=scaling, beta=beta)
        if policy is None:
            iterates = lower_cost_from(self._steps, start, bound, _COUPLED_EFFORT)
        else:
            iterates = lower_cost(policy, start, bound, _EFFORT)
        within = (each for each in iterates if each.beta <= bound * (1 + BOUND_MET))
        with self._steps.bookmarks.paused():
            best = min(within, key=lambda each: each.response.cost, default=None)
        if best is not None:
            self._scalings.append((best.beta, best.scaling))
        return best

    def within_cost(self, limit: float) -> Iterator[Iterate]:
        """Iterates that close in on the least β whose cheapest controller costs at most `limit`.

        The search keeps one β whose cost is within the limit, and a lower one whose cost is not.
        Some of its iterates are over the limit.
        """
        least, limit = self._nominal.response.cost, _INSIDE * limit
        if not least < limit:
            return
        notes = self._steps.bookmarks.notes  # "met" and "missed" are each a β with its cost
        notes.setdefault("met", [self._nominal.beta, least])
        for found in self.lower_beta():
            if "missed" in notes:  # a resumed run, which needs this search only as a start
                if self._policy is None and found.beta <= (1 + CLOSE) * notes["missed"][0]:
                    break
                continue
            over = found.response.cost > limit
            if over and self._policy is None and found.beta < _NEXT_PROBE * notes["met"][0]:
                # A local search is slow, so it ends as soon as it is past what the limit allows.
                yield found
                if (found := self.cheapest(found.beta) or found).response.cost > limit:
                    notes["missed"] = [found.beta, found.response.cost]
            if found.response.cost <= limit:
                notes["met"] = min(notes["met"], [found.beta, found.response.cost])
            yield found
            if "missed" in notes:
                break
        notes.setdefault("missed", [self.least_beta, None])
        yield from self._probes(notes, least, limit)

    def _probes(self, notes: dict[str, Any], least: float, limit: float) -> Iterator[Iterate]:
        """The cheapest controllers between the β that is met and the one that is missed."""
        for done in range(notes.get("probes", 0) + 1, _MOST_PROBES + 1):
            met, missed = notes["met"], notes["missed"]
            if met[0] <= (1 + CLOSE) * missed[0]:
                return
            bound = met[0] + _share(met[1], missed[1], least, limit) * (missed[0] - met[0])
            probe, notes["probes"] = self.cheapest(max(bound, self.least_beta)), done
            if probe is None or probe.response.cost > limit:
                notes["missed"] = [bound, probe and probe.response.cost]
            else:
                notes["met"] = [min(bound, probe.beta), probe.response.cost]
                if probe.response.cost >= limit - _UNSPENT * (limit - least):
                    notes["missed"] = notes["met"]
            if probe is not None:
                yield probe


def _share(met: float, missed: float | None, least: float, limit: float) -> float:
    """How far to go from a β that costs `met` towards one that costs `missed`, if known.

    Near the nominal controller the rise in cost goes with the square of the fall in β, so its root
    is interpolated. The share stays clear of 0 and 1, since the rise is steeper further on.
    """
    if missed is None:
        return 0.7
    aim = limit - _UNSPENT / 2 * (limit - least)
    low, middle, high = (math.sqrt(max(cost - least, 0)) for cost in (met, aim, missed))
    return min(max((middle - low) / (high - low), 0.15), 0.95)
