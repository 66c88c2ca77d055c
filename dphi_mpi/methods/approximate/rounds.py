"""One round of a search on the true closed loop: a short descent, and then a proof."""

from __future__ import annotations

import math
import time

import numpy as np

from dphi_mpi.containment.approximate.bounds import LoopBounds
from dphi_mpi.containment.approximate.figures import cost_figures, worst_gain
from dphi_mpi.containment.approximate.follower import Rule
from dphi_mpi.containment.approximate.proof import ApproximateContainment
from dphi_mpi.containment.approximate.recursion import Kind
from dphi_mpi.methods.approximate.local_design import LocalDesign
from dphi_mpi.methods.approximate.objective import Constraints, Objective, Point
from dphi_mpi.methods.approximate.quasi_newton import QuasiNewton
from dphi_mpi.network.reductions import Deferred
from dphi_mpi.phi_step.response import Response
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.refusal import Refusal
from dphi_mpi.problem.tolerances import SCALING_SPREAD

STEPS = 12  # of one descent
_SEARCH_LOSS = 4e-3  # the windows of a descent are smaller than a proof's, and lose this much
_ROUGH_LOSS = 0.025  # the same in a rough search
_FIRST_SMOOTHING, _LAST_SMOOTHING = 3e-3, 5e-5  # relative to β
_MOST_HIDDEN = 0.07  # the share of a constraint's left side that smoothing may hide
_MOST_SLOWING = 2.0  # how much longer than at the start a response may last at no charge
_FIRST_MULTIPLIERS = 0.03  # their sum, which is the slope of log cost in −log β
_FASTEST_CHANGE = 3.0  # of that sum in one round; a descent is too short to be trusted with more
_PUSH = 2.0  # its least growth in a round that has removed under a third of the excess over a bound
_SMALL_EXCESS = 3e-3  # in log β; one below this gets no push
_LEAST_MULTIPLIER = 1e-4  # relative to their mean


class Rounds:
    """The state of a search: a proved controller, a scaling, and the multipliers. Collective.

    Each round moves them. Not every round is an improvement; the caller keeps those that are.
    """

    def __init__(
        self,
        containment: ApproximateContainment,
        design: LocalDesign,
        response: Response,
        scaling: Floats,
        rough: bool = False,
    ) -> None:
        self._loss = _ROUGH_LOSS if rough else _SEARCH_LOSS
        self._containment, self._comm = containment, containment.comm
        self._slots, self._norm = containment.slots, containment.settings.performance.norm
        self._descent = QuasiNewton(self._comm, design)
        self.response, self.scaling = response, scaling
        self._channels = self._comm.sum(len(self._slots.own))
        first = np.full(len(self._slots.own), _FIRST_MULTIPLIERS / self._channels)
        self.constraints = Constraints(first)
        self._smoothing = _FIRST_SMOOTHING
        self._longest = _MOST_SLOWING * self._duration()

    def _duration(self) -> float:
        """How long the slowest impulse's response lasts."""
        lags = self._containment.recursion.lags
        return self._comm.max(self.response.magnitude.duration.max(initial=0.0)) + 4 * lags

    def lower_cost(self, settled: float) -> bool:
        """A round with no bound on β. False if it found no step that could be proved stable."""
        return self._round(None, True, STEPS // 2, settled)

    def bound_beta(self, bound: float, fixed_scaling: bool = False) -> bool:
        """A round towards the least cost with β at most `bound`."""
        self.constraints.bound, self.constraints.price = bound, None
        return self._constrained_round(fixed_scaling)

    def price_beta(self, price: float, steps: int = STEPS) -> bool:
        """A round towards the least log cost + price · log β."""
        self.constraints.price = price
        return self._constrained_round(fixed_scaling=False, steps=steps)

    def lower_gain(self, size: float) -> bool:
        """A round towards the least worst-case gain, from a controller whose gain is finite."""
        self.scaling = worst_gain(self.response.magnitude, self._slots, size)[1]
        if self.constraints.size is None:
            multiplier = np.full(len(self._slots.own), 1 / self._channels)
            self.constraints = Constraints(multiplier, bound=1.0, size=size)
        return self._constrained_round(fixed_scaling=False)

    def _constrained_round(self, fixed_scaling: bool, steps: int = STEPS) -> bool:
        constraints = self.constraints
        if not self._round(constraints, fixed_scaling, steps, 1e-5):
            return False
        reached, at_start = self._proved_log_ratios(), constraints.level
        worst, held = self._worst(reached), self._comm.defer(constraints.multiplier.sum(), "sum")
        slopes = constraints.penalty(self._comm, reached)()[1]
        before, after = held.value, self._comm.sum(slopes.sum())
        if constraints.price is None:
            # A small excess moves the multipliers only a little, so one that stays gets a push.
            excess = worst.value - math.log(constraints.bound)
            stuck = excess > max(_SMALL_EXCESS, 2 * (at_start - worst.value))
            least = before * (_PUSH if stuck else 1 / _FASTEST_CHANGE)
            slopes *= np.clip(after, least, before * _FASTEST_CHANGE) / after
        constraints.multiplier = slopes + _LEAST_MULTIPLIER * min(before, after) / self._channels
        self._smoothing = max(0.7 * self._smoothing, min(self._smoothing, _LAST_SMOOTHING))
        return True

    def _worst(self, log_ratios: Floats) -> Deferred:
        return self._comm.defer(log_ratios.max(initial=-np.inf), "max")

    def _proved_log_ratios(self) -> Floats:
        """The log of each constraint's left side over v, from the proof."""
        bounds: LoopBounds = self.response.magnitude
        left = self._containment.operator(bounds).gains(self.scaling)
        if size := self.constraints.size:
            impulses, norm = bounds.impulses, self._slots.criterion
            entering = (Kind.CHANNEL, impulses.disturbances)
            source = entering if norm == "l1" else (Kind.WEIGHTED, impulses.channels)
            left = bounds.norms(norm, *source).upper + size * left
        return np.log(left.clip(1e-100) / self.scaling[self._slots.own])

    def _round(
        self, constraints: Constraints | None, fixed_scaling: bool, steps: int, settled: float
    ) -> bool:
        start = Point(self.response.taps.whole(), np.log(self.scaling))
        objective, began = self._objective(start, constraints), time.perf_counter()
        if math.isinf((now := objective(start)).value):
            return False
        with self._containment.recursion.chunker.unwatched(time.perf_counter() - began):
            end, last = self._descent.descend(objective, start, now, fixed_scaling, steps, settled)
        for share in (1, 0.3) if last is not now else ():
            point = Point(*(a + share * (b - a) for a, b in zip(start, end, strict=True)))
            if not isinstance(response := self._containment.prove(point.taps), Refusal):
                scaling = np.exp(point.log_scaling)
                least = SCALING_SPREAD * self._comm.max(scaling.max(initial=0.0))
                self.response, self.scaling = response, scaling.clip(least)
                return True
            self._descent.forget()
        return last is now and constraints is not None  # the multipliers can still move

    def _objective(self, start: Point, constraints: Constraints | None) -> Objective:
        """The objective of one round, with constraints that agree with the proof at its start.

        Smoothing hides the small values of a response, and a long response has many. So it is made
        finer until it hides only a small share of each constraint that matters.
        """
        if constraints is None:
            return Objective(self._containment, self._norm, *self._windows(), None)
        self._descent.forget()  # the multipliers and the smoothing have changed
        constraints.offset, proved = np.zeros(1), self._proved_log_ratios()
        constraints.level = self._worst(proved).value
        binding = proved > constraints.level - 0.1
        hidden = math.inf
        while True:
            objective = Objective(self._containment, self._norm, *self._windows(), constraints)
            if math.isinf((smoothed := objective(start)).value):
                return objective
            offset = (proved - smoothed.log_ratios).clip(-1, 1)
            before, hidden = hidden, self._comm.max(offset[binding].max(initial=0.0))
            # What a finer smoothing does not reveal is the proof's tail.
            if hidden < _MOST_HIDDEN or hidden > 0.85 * before:
                constraints.offset = offset
                return objective
            self._smoothing *= min((_MOST_HIDDEN / hidden) ** 1.5, 0.5)

    def _windows(self) -> tuple[Rule, Floats]:
        """The windows and the smoothing for a descent, and the most that each window may lose."""
        bounds: LoopBounds = self.response.magnitude
        containment, impulses, rule = self._containment, bounds.impulses, bounds.rule
        coarser = (self._loss / bounds.loss.clip(1e-300)).clip(1, 100 * self._loss / _SEARCH_LOSS)
        # A slow mode that is hardly excited costs next to nothing until it turns unstable. So late
        # energy is charged extra, which keeps the descent away from that edge.
        duration = self._duration()
        patience = 0.5 * min(duration, self._longest)
        steps = np.full(impulses.count, int(2 * duration))
        # An entry of M is smoothed where it adds less than a small share of β to D M D⁻¹.
        diagonal = self._slots.diagonal(self.scaling)
        ratios = containment.operator(bounds).gains(self.scaling) / self.scaling[self._slots.own]
        beta = self._comm.max(ratios.max(initial=0.0)) or 1.0
        scales = impulses.channels.scale.clip(1e-300)
        by_channel = np.where(impulses.channels.scale > 0, beta * diagonal / scales, np.inf)
        logs = np.log(by_channel[np.isfinite(by_channel)])
        total, count = self._comm.reduce([logs.sum(), len(logs)], "sum")
        typical = math.exp(total / (count or 1))
        smoothing = np.full(impulses.count, np.inf)
        np.minimum.at(smoothing, impulses.channels.impulse, by_channel)
        smoothing[np.isinf(smoothing)] = typical
        weight, kind = (
            rule.weight.copy(),
            containment.follower.kind[containment.follower.owned_items],
        )
        weight[kind == Kind.CHANNEL] = diagonal
        if Kind.WEIGHTED in containment.kinds:
            norm = "linf" if self._norm == "h2" else self._norm
            weight[kind == Kind.WEIGHTED] = typical / (cost_figures(bounds, norm)[0] or 1.0)
        rule = Rule(weight, rule.threshold * coarser, steps, self._smoothing * smoothing, patience)
        return rule, (4 * bounds.loss).clip(25 * self._loss)
