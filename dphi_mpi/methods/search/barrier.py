"""A descent on the cost that keeps clear of the scalings at which a column is infeasible.

The cost has a finite slope right up to the edge of that set. So a plain descent that starts at the
edge, as the best-margin scaling does in every column, can get stuck on it. A logarithmic barrier of
falling strength holds it off.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.search.descent import Effort, descend_cost
from dphi_mpi.methods.search.descent_state import DescentState
from dphi_mpi.methods.search.policy import Policy
from dphi_mpi.phi_step.response import Response
from dphi_mpi.problem.arrays import Floats, totals
from dphi_mpi.problem.refusal import Cause, Refusal

_STRENGTHS = (3e-2, 3e-3, 3e-4)  # relative to a column's cost


class _Barrier:
    """A Φ step whose cost gains −strength · Σ log(1 − each column's least norm / bound).

    The least norms are linearised at one scaling, from the columns' best responses there.
    """

    def __init__(self, policy: Policy, scaling: Floats, strength: float) -> None:
        self._step, self.layout, self.measure = policy.step, policy.layout, policy.step.measure
        responses, self._holder = copy.copy(policy).respond(scaling), policy.layout.entry_channels()
        self._least_magnitude = (
            responses.lower_bound[self._holder] * responses.share / self.layout.weights(scaling)
        )
        self._strength = strength
        self._tried: list[tuple[Floats, float]] = []  # scalings, with what the barrier adds there

    def _terms(self, scaling: Floats, bound: float) -> tuple[Floats, Floats]:
        """Each entry's share of the bound at its least, and the slack that leaves in each
        column.
        """
        used = self._least_magnitude * self.layout.weights(scaling) / bound
        return used, 1 - totals(self._holder, used, len(self.layout.own))

    def barrier_cost(self, scaling: Floats) -> float:
        """What the barrier added to the cost at one of the scalings solved since the last call."""
        added = next(added for tried, added in self._tried if tried is scaling)
        self._tried.clear()
        return added

    def solve(self, scaling: Floats, bound: float, trial: bool = False) -> Response | Refusal:
        """The Φ step, with the barrier in its cost and in its prices."""
        used, slack = self._terms(scaling, bound)
        mine = np.log(slack).sum() if (slack > 0).all() else -math.inf
        if not math.isfinite(logs := self.layout.comm.sum(mine)):
            return Refusal(Cause.BOUND, proved=False, nodes=())
        self._tried.append((scaling, added := -self._strength * logs))
        response = self._step.solve(scaling, bound, trial)
        if isinstance(response, Refusal) or response.price is None:
            return response
        price = response.price + self._strength * used / slack[self._holder]
        return replace(response, cost=response.cost + added, price=price)


def descend_inside(
    policy: Policy, scaling: Floats, bound: float, effort: Effort
) -> Iterator[Iterate]:
    """Ever cheaper iterates of the policy's Φ step, from a scaling that allows the bound.

    A resumed descent goes on from its bookmark instead. That has the best scaling so far, the one
    at which the barrier is linearised (the *anchor*), and the one that the descent has come to.
    """
    step, layout = policy.step, policy.layout
    anchor, at, state = scaling, scaling, DescentState()
    strongest, strength = _STRENGTHS[0], None
    if place := policy.steps.bookmarks.take("barrier"):
        state, (scaling, anchor, at) = DescentState.unpacked(layout, place)
        strongest, strength = place.facts["share"], place.facts["strength"]

    def bookmark(best_scaling: Floats, share: float) -> None:
        values, facts = state.packed(layout, best_scaling, anchor, at)
        policy.bookmark("barrier", best_scaling, values, share=share, strength=strength, **facts)

    bookmark(scaling, strongest)
    if isinstance(response := step.solve(scaling, bound), Refusal):
        return
    yield (best := Iterate(response, scaling, layout.norm(response.magnitude, scaling)))
    if response.cost <= policy.nominal_cost:
        return
    columns = layout.comm.sum(len(layout.own))
    for share in (share for share in _STRENGTHS if strongest >= share > 3 * effort.settled):
        strength = strength or share * best.response.cost / columns
        barrier = _Barrier(policy, anchor, strength)
        if isinstance(start := barrier.solve(at, bound), Refusal):
            state = DescentState()
            break
        rough = effort._replace(settled=max(effort.settled, share / 30))
        for moved in descend_cost(barrier, at, start, bound, rough, state):
            at = moved.scaling
            cost = moved.response.cost - barrier.barrier_cost(at)
            if cheaper := cost < best.response.cost:
                best = replace(moved, response=replace(moved.response, cost=cost, price=None))
            bookmark(best.scaling, share)
            if cheaper:
                yield best
        anchor, strength, state = at, None, DescentState()
    if not isinstance(response := step.solve(best.scaling, bound), Refusal):
        for moved in descend_cost(step, best.scaling, response, bound, effort, state):
            bookmark(moved.scaling, 0.0)
            yield moved
