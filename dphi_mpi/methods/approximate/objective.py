"""What a descent on the true closed loop minimises, by the exponential method of multipliers.

    log cost  +  Σk λk exp(c gk) / c,      gk = log(F(v)k / vk) − log β

The unknowns are the taps and log v. The cost and F are those of the windows, with |·| smoothed near
zero. So this only steers: whatever a descent arrives at is proved afresh before it counts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.containment.approximate.follower import Followed, Rule
from dphi_mpi.containment.approximate.magnitudes import Magnitudes
from dphi_mpi.containment.approximate.proof import ApproximateContainment
from dphi_mpi.containment.approximate.recursion import Kind
from dphi_mpi.methods.approximate.smooth_norms import SmoothNorms, smooth_peak
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.phi_step.truncated import WeightedOutputs
from dphi_mpi.problem.arrays import Floats, Sparse, totals

SHARPNESS = 12.0  # c
_TIE_BREAK = 0.02  # the weight of a log cost beside a figure that is a maximum


class Point(NamedTuple):
    """The unknowns on one rank; or a slope or a step in them."""

    taps: Floats
    log_scaling: Floats  # per owned slot


@dataclass
class Constraints:
    """The multipliers for F(v) ≤ β v, with one constraint per channel."""

    multiplier: Floats  # λ
    bound: float = math.inf  # β
    price: float | None = None
    """If set, β is free, and log β is added to the objective with this weight."""
    size: float | None = None
    """If set, the worst-case gain under a Δ of this size stands for the cost. The constraints are
    then source + size · F(v) ≤ v, which make the gain a plain sum."""
    offset: Floats = field(default_factory=lambda: np.zeros(1))
    """Each proved log ratio less the smoothed one, where the descent starts."""

    def penalty(self, comm: Communicator, log_ratios: Floats) -> tuple[float, Floats]:
        """What the constraints add to the objective, and its slope in each log ratio."""
        level = math.log(self.bound)
        if self.price is not None:
            level = comm.max(log_ratios.max(initial=-np.inf))
        slope = self.multiplier * np.exp((SHARPNESS * (log_ratios - level)).clip(-300, 300))
        total = comm.sum(slope.sum())
        if self.price is None:
            return total / SHARPNESS, slope
        return self.price * (level + math.log(total) / SHARPNESS), slope * (self.price / total)


class Curvature(NamedTuple):
    """An estimate of the objective's second derivatives, apart from those of the H2 cost."""

    in_taps: list[WeightedOutputs]  # for each design
    in_scaling: Floats  # for each log v


class Evaluation(NamedTuple):
    """The objective at one point."""

    value: float  # infinite where the windows do not hold the response
    log_ratios: Floats  # smoothed, and without the offset
    slope: Callable[[], Point]  # this and the next work only until the next evaluation
    curvature: Callable[[], Curvature]


class Objective:
    """The objective for one rule of the windows. Every method is collective."""

    def __init__(
        self,
        containment: ApproximateContainment,
        norm: str,
        rule: Rule,
        most_loss: Floats,
        constraints: Constraints | None,
    ) -> None:
        self._containment, self._comm, self._norm = containment, containment.comm, norm
        self._rule, self._most_loss, self._constraints = rule, most_loss, constraints
        self._impulses, self._slots = containment.impulses, containment.slots

    def __call__(self, point: Point) -> Evaluation:
        """The objective, with the means to get its gradient."""
        containment, comm = self._containment, self._comm
        containment.follower.load(point.taps)
        every = np.ones(self._impulses.count, bool)
        followed = containment.follower.follow(self._rule, every, containment.kinds)
        if comm.any(not (containment.losses(followed)[1] <= self._most_loss).all()):
            return Evaluation(
                math.inf, np.zeros(0), lambda: point, lambda: Curvature([], np.zeros(0))
            )
        terms = _Terms(containment, followed, np.exp(point.log_scaling)[self._slots.own])
        constraints, log_ratios = self._constraints, np.zeros(0)
        size = constraints.size if constraints else None
        value = terms.add_cost(self._norm, _TIE_BREAK if size else 1.0)
        if size:
            value += terms.add_gain(size)
        if self._norm != "h2":  # which also charges for a slow response
            value += terms.add_cost("h2", _TIE_BREAK)
        if constraints is not None:
            log_ratios = terms.log_ratios(size)
            added, slopes = constraints.penalty(comm, log_ratios + constraints.offset)
            terms.add_ratios(slopes, size)
            value += added

        def slope() -> Point:
            on_magnitude, on_channels = terms.slopes()
            on_channels = on_channels - terms.on_ratios
            in_taps = containment.follower.gradient(
                self._rule, followed, terms.on_energy, on_magnitude
            )
            return Point(in_taps, totals(self._slots.own, on_channels, len(point.log_scaling)))

        def curvature() -> Curvature:
            on_magnitude, on_channels = terms.slopes()
            weights = containment.follower.curvature(self._rule, followed, on_magnitude)
            in_scaling = totals(
                self._slots.own, on_channels + terms.on_ratios, len(point.log_scaling)
            )
            return Curvature(
                containment.recursion.weighted_outputs(weights), SHARPNESS * in_scaling
            )

        return Evaluation(value, log_ratios, slope, curvature)


class _Terms:
    """Collects the terms of the objective, each with the slope of the whole in its figures."""

    def __init__(
        self, containment: ApproximateContainment, followed: Followed, scaling: Floats
    ) -> None:
        self._comm, self._impulses = containment.comm, containment.impulses
        self._criterion, self._scaling = containment.slots.criterion, scaling
        self._follower, self._followed = containment.follower, followed
        self._magnitudes: dict[Kind, Magnitudes] = {}
        self._terms: list[tuple[SmoothNorms, Floats, bool]] = []  # the last: weighted by v
        self.on_ratios = np.zeros(len(scaling))
        self.on_energy = np.zeros(self._impulses.count)

    def _norms(self, kind: Kind, from_channels: bool, norm: str, scaled: bool) -> SmoothNorms:
        if kind not in self._magnitudes:
            self._magnitudes[kind] = Magnitudes(self._follower, self._followed.magnitudes, kind)
        inputs = self._impulses.channels if from_channels else self._impulses.disturbances
        return SmoothNorms(self._magnitudes[kind], inputs, norm, self._scaling if scaled else None)

    def add_cost(self, norm: str, weight: float) -> float:
        """Add weight · log cost."""
        if norm == "h2":
            disturbances = self._impulses.disturbances
            variance = disturbances.on_impulses(disturbances.scale)
            cost = self._comm.sum(variance @ self._followed.energy) or 1.0
            self.on_energy += weight * variance / cost
        else:
            norms = self._norms(Kind.WEIGHTED, False, norm, False)
            cost, slopes = smooth_peak(self._comm, norms.values)
            self._terms.append((norms, weight * slopes, False))
        return weight * math.log(cost)

    def _crossing(self, onwards: bool) -> SmoothNorms:
        """One of Mw and Pq: that which feeds the constraints, or that which goes `onwards`."""
        is_pq = onwards == (self._criterion == "l1")
        return self._norms(
            Kind.WEIGHTED if is_pq else Kind.CHANNEL, is_pq, self._criterion, onwards
        )

    def add_gain(self, size: float) -> float:
        """Add the log of the worst-case gain, as it is if the constraints hold."""
        direct, through = (
            self._norms(Kind.WEIGHTED, False, self._criterion, False),
            self._crossing(True),
        )
        gain, slopes = smooth_peak(self._comm, direct.values + size * through.values)
        self._terms += [(direct, slopes, False), (through, size * slopes, True)]
        return math.log(gain)

    def log_ratios(self, size: float | None) -> Floats:
        """The log of each constraint's left side over v."""
        self._around = self._norms(Kind.CHANNEL, True, self._criterion, True)
        self._left = self._around.values
        if size:
            self._source = self._crossing(False)
            self._left = self._source.values + size * self._left
        self._left = self._left.clip(1e-100)
        return np.log(self._left / self._scaling)

    def add_ratios(self, slopes: Floats, size: float | None) -> None:
        """Add the constraints, given the objective's slope in their log ratios."""
        self._terms.append((self._around, (size or 1.0) * slopes / self._left, True))
        if size:
            self._terms.append((self._source, slopes / self._left, False))
        self.on_ratios = slopes

    def slopes(self) -> tuple[Sparse, Floats]:
        """The objective's slope in the magnitudes, and in each owned log v as a weight on them."""
        on_magnitude = sp.csr_array(self._followed.magnitudes.shape)
        on_channels = np.zeros(len(self._scaling))
        for norms, on_values, scaled in self._terms:
            in_magnitudes, in_weights = norms.slopes(on_values)
            on_magnitude = on_magnitude + in_magnitudes
            if scaled:
                on_channels = on_channels + in_weights
        return on_magnitude, on_channels
