"""A primal-dual interior-point method on all columns at once.

kernels/shared_sums.py states the problem. Here each sum gets its *slack* c = 1 − Σ t, and Newton's
method aims at c · μ = a · λa = b · λb = a target that falls by a fixed factor in each step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dphi_mpi.kernels.shared_sums import (
    LEAST_SHARE,
    Candidate,
    Iterate,
    plan_values,
    start_columns,
    step_columns,
)
from dphi_mpi.network.halo import Halo
from dphi_mpi.phi_step.backends.kernel import new_plan
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.entries import Outputs
from dphi_mpi.phi_step.interior_point.prices import PriceEquations
from dphi_mpi.phi_step.pool import aligned_pool
from dphi_mpi.problem.arrays import Bools, Floats, Ints, offsets, totals
from dphi_mpi.problem.tolerances import BOUND_SLACK

# The start, and the fall of the target, that gave the fewest steps on rings and grids. A sum's
# *excess* is by how much the cheapest columns break it.
_FIRST_PRICE, _PRICE_PER_EXCESS = 0.1, 0.5  # relative to the mean cost of a column
_FIRST_ROOM, _ROOM_PER_EXCESS = 0.1, 0.2  # Σ (t − |g|) in a sum
_FIRST_TARGET = 0.01  # summed over a column's a · λa and b · λb, and relative to that mean cost
_FALL = 0.2
# The shares of the cost's tolerance that go to the last target, and to aiming inside the bound.
_ON_TARGET, _ON_MARGIN = 0.3, 0.2
_NEARLY = 8.0  # a step writes out its taps if the last gap was at most this times the tolerance
_MOST_STEPS = 60
_DIVERGED = 1e6  # prices this many times the nominal cost suggest that the bound cannot be met


class Sums(NamedTuple):
    """The bounded sums of magnitudes that a solve imposes."""

    halo: Halo  # with a slot for every sum, imposed or not
    imposed: Bools  # per owned sum, as is the next
    nominal: Floats  # its value for the cheapest columns; the bound is 1
    outputs: Outputs  # the weighted outputs in the imposed sums
    slot: Ints  # the sum of each of those


class Solution(NamedTuple):
    """Columns that meet the imposed sums, and the multipliers that show them to be cheapest."""

    listed: Ints  # the columns that have an output in those sums
    found: Candidate
    price: Floats  # per owned sum


class _Reading(NamedTuple):
    """A candidate's figures over all ranks."""

    cost: float
    gap: float  # the cost less the dual function at its multipliers
    prices: float  # their sum
    feasible: bool


class Newton:
    """One solve. `scale` weighs each column's H2 cost, and `cost` is that with no bound."""

    def __init__(self, columns: LocalColumns, sums: Sums, scale: Floats, cost: Floats) -> None:
        self._columns, self._comm, self._sums, self._scale = columns, columns.comm, sums, scale
        outputs, halo = sums.outputs, sums.halo
        sizes = np.diff(outputs.start)
        self._listed = listed = np.flatnonzero(sizes)
        members = listed[columns.reduction.batches(listed, sizes[listed])]
        start, none = np.zeros(len(members) + 1, np.int64), aligned_pool(0)
        now = Iterate(new_plan(columns, outputs, members), sums.slot, scale, start, none, none)
        work = aligned_pool(plan_values(now))
        self._now = now._replace(values=aligned_pool(start[-1]), work=work)
        self._equations = PriceEquations(self._comm, halo, outputs.start, sums.slot)
        taps = columns.tap_count - 1
        self._terms = taps * halo.collect(totals(sums.slot, np.ones(len(sums.slot)), halo.size))
        local = [cost @ scale / 2, columns.count, 2 * taps * len(sums.slot), len(listed)]
        total, count, self._products, touched = self._comm.reduce(local, "sum").tolist()
        self._nominal_cost = total or 1.0
        self._unit = self._nominal_cost / count
        self._first_target = _FIRST_TARGET * self._unit * touched / self._products
        place, no_taps = np.zeros(columns.count, np.int64), np.zeros((0, columns.tap_count))
        ends = offsets(np.diff(columns.start)[listed])
        place[listed] = ends[:-1]
        used, peak = np.zeros((2, halo.size))
        self._brief = Candidate(cost.copy(), used, peak, place, no_taps, no_taps)
        self._whole = self._brief._replace(taps=np.empty((ends[-1], columns.tap_count)))
        self.diverged = False

    def solve(self, accuracy: float, multipliers: bool) -> Solution | None:
        """A solution whose cost is within 1.5 times `accuracy` of the least. Collective.

        It has λ only if `multipliers`. If there is none, `diverged` says whether the prices did.
        """
        columns, equations, imposed = self._columns, self._equations, self._sums.imposed
        if multipliers:
            shape = len(self._sums.slot), columns.tap_count
            self._whole = self._whole._replace(multiplier=np.zeros(shape))
        target, margin, found = self._first_target, 0.0, self._brief
        price, slack = self._start(target)
        new, room = price, accuracy * self._nominal_cost
        for step in range(1, _MOST_STEPS + 1):
            # The new slack is reach − stiffness · new price. A sum that is not imposed gets 0.
            reach, stiffness = target / price + slack, slack / price
            new = equations.solve(stiffness, imposed * (reach - 1 + margin), imposed * new)
            slack = np.maximum(reach - stiffness * new, LEAST_SHARE * slack)
            price, new = np.maximum(new, LEAST_SHARE * price), new.clip(0)
            price[~imposed] = slack[~imposed] = 1.0
            following = max(_FALL * target, _ON_TARGET * room / self._products)
            now = self._step(new, target, following, found)
            columns.chunker.observer.pulse("Φ step (interior point)", step, None)
            room = accuracy * now.cost
            if now.feasible and now.gap <= 1.5 * room and found is self._whole:
                return Solution(self._listed, found, new)
            if not now.prices <= _DIVERGED * self._nominal_cost:
                self.diverged = True
                break
            found = self._whole if abs(now.gap) <= _NEARLY * room else self._brief
            target, margin = following, _ON_MARGIN * min(room / (now.prices or 1.0), 1e-3)
        return None

    def _start(self, target: float) -> tuple[Floats, Floats]:
        """Set the columns' variables, and return the first prices and slacks."""
        sums = self._sums
        excess = (sums.nominal - 1).clip(0)
        price = self._unit * (_FIRST_PRICE + _PRICE_PER_EXCESS * excess)
        room = _FIRST_ROOM + _ROOM_PER_EXCESS * excess
        spread = self._spread(price), self._spread(room / self._terms[: len(room)].clip(1))
        problem = self._columns.data, sums.outputs.operator, self._now
        start_columns(*problem, *spread, target, self._equations.cleared())
        return price, np.maximum(1 - sums.nominal - room, 1e-3)

    def _step(self, price: Floats, target: float, following: float, found: Candidate) -> _Reading:
        """Move the columns by their Newton step at these prices, and measure it. Collective."""
        halo, schur = self._sums.halo, self._equations.cleared()
        found.used[:] = found.peak[:] = 0
        problem = self._columns.data, self._now, self._spread(price)
        paid = step_columns(*problem, target, following, found, schur)
        used = halo.collect(found.used)[: halo.owned]
        peaks = halo.collect(found.peak, "max")[: halo.owned].sum()
        over = np.count_nonzero(~(used <= 1 + BOUND_SLACK))
        local = [found.cost @ self._scale / 2, peaks - paid, peaks, over]
        cost, gap, prices, broken = self._comm.reduce(local, "sum").tolist()
        return _Reading(cost, gap, prices if math.isfinite(cost) else math.nan, not broken)

    def _spread(self, owned: Floats) -> Floats:
        halo = self._sums.halo
        return halo.spread(np.concatenate([owned, np.zeros(halo.size - halo.owned)]))
