"""A descent on the cost that keeps clear of the scalings at which a column is infeasible.

The cost has a finite slope right up to such a wall, so a plain descent that starts beside one, as
the best-margin scaling does in every column, can stick to it. A fading barrier holds it off.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dphi_mpi.methods.descent import Effort, descend_cost
from dphi_mpi.methods.iterate import Iterate
from dphi_mpi.methods.policy import Policy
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
        responses, self._line = copy.copy(policy).respond(scaling), policy.layout.entry_channel
        self._wall = responses.floor[self._line] * responses.share / self.layout.weights(scaling)
        self._strength = strength

    def _terms(self, scaling: Floats, bound: float) -> tuple[Floats, Floats]:
        used = self._wall * self.layout.weights(scaling) / bound
        return used, 1 - totals(self._line, used, len(self.layout.own))

    def surcharge(self, scaling: Floats, bound: float) -> float:
        return -self._strength * self.layout.comm.sum(np.log(self._terms(scaling, bound)[1]).sum())

    def solve(self, scaling: Floats, bound: float, trial: bool = False) -> Response | Refusal:
        used, room = self._terms(scaling, bound)
        if self.layout.comm.any(not (room > 0).all()):
            return Refusal(Cause.BOUND, proved=False, nodes=())
        response = self._step.solve(scaling, bound, trial)
        if isinstance(response, Refusal) or response.price is None:
            return response
        price = response.price + self._strength * used / room[self._line]
        return replace(response, cost=response.cost + self.surcharge(scaling, bound), price=price)


def descend_inside(
    policy: Policy, scaling: Floats, bound: float, effort: Effort
) -> Iterator[Iterate]:
    """Ever cheaper iterates of the policy's Φ step, from a scaling that allows the bound."""
    step, layout = policy.step, policy.layout
    if isinstance(response := step.solve(scaling, bound), Refusal):
        return
    yield (best := Iterate(response, scaling, layout.norm(response.magnitude, scaling)))
    if response.cost <= policy.nominal_cost:
        return
    columns = layout.comm.sum(len(layout.own))
    for share in (share for share in _STRENGTHS if share > 3 * effort.settled):
        barrier = _Barrier(policy, scaling, share * best.response.cost / columns)
        if isinstance(start := barrier.solve(scaling, bound), Refusal):
            break
        rough = effort._replace(settled=max(effort.settled, share / 30))
        for moved in descend_cost(barrier, scaling, start, bound, rough):
            scaling = moved.scaling
            cost = moved.response.cost - barrier.surcharge(scaling, bound)
            if cost < best.response.cost:
                yield (
                    best := replace(moved, response=replace(moved.response, cost=cost, price=None))
                )
    if not isinstance(response := step.solve(best.scaling, bound), Refusal):
        yield from descend_cost(step, best.scaling, response, bound, effort)
