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
from dphi_mpi.methods.approximate.smooth_norms import SmoothNorms, SmoothPeak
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
    level: float = 0.0
    """The largest proved log ratio there. Under a price it keeps the exponentials in range."""

    def penalty(self, comm: Communicator, log_ratios: Floats) -> Callable[[], tuple[float, Floats]]:
        """What the constraints add to the objective, and its slope in each log ratio.

        They come from the function that is returned, so that their sum can wait for a reduction.
        """
        price = self.price
        level = math.log(self.bound) if price is None else self.level
        slope = self.multiplier * np.exp((SHARPNESS * (log_ratios - level)).clip(-300, 300))
        total = comm.defer(slope.sum(), "sum")

        def result() -> tuple[float, Floats]:
            if price is None:
                return total.value / SHARPNESS, slope
            added = level + math.log(total.value) / SHARPNESS
            return price * added, slope * (price / total.value)

        return result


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
        self._units: dict[str, float] = {}  # each maximum at the first point
        self._evaluations = 0

    def __call__(self, point: Point) -> Evaluation:
        """The objective, with the means to get its gradient.

        After the first call it takes one reduction, unless a window has come to a new column.
        """
        follower, kinds = self._containment.follower, self._containment.kinds
        follower.load(point.taps)
        found = None
        if self._evaluations:
            found = self._evaluated(point, *follower.follow_known(self._rule, kinds))
        if found is None:
            every = np.ones(self._impulses.count, bool)
            found = self._evaluated(point, follower.follow(self._rule, every, kinds), True)
        assert found is not None
        self._evaluations += 1
        follower.recursion.chunker.observer.pulse("descent", self._evaluations, None)
        return found

    def _evaluated(self, point: Point, followed: Followed, whole: bool) -> Evaluation | None:
        """The objective from these windows; or None, unless they are `whole` on every rank."""
        containment, constraints = self._containment, self._constraints
        size, log_ratios = constraints.size if constraints else None, np.zeros(0)
        with np.errstate(all="ignore"):  # a response may have diverged, which is known only below
            held = (containment.estimated_loss(followed) <= self._most_loss).all()
            held &= np.isfinite(followed.energy).all()
            flags = self._comm.defer([not whole, not held], "max")
            scaling = np.exp(point.log_scaling)[self._slots.own]
            terms = _Terms(containment, followed, scaling, self._units)
            parts = [terms.cost(self._norm, _TIE_BREAK if size else 1.0)]
            if size:
                parts.append(terms.gain(size))
            if self._norm != "h2":  # which also charges for a slow response
                parts.append(terms.cost("h2", _TIE_BREAK))
            if constraints is not None:
                log_ratios = terms.log_ratios(size)
                penalty = constraints.penalty(self._comm, log_ratios + constraints.offset)
                parts.append(terms.ratios(penalty, size))
        void, lost = flags.values
        if void:
            return None
        if lost:
            nothing = np.zeros(0)
            return Evaluation(math.inf, nothing, lambda: point, lambda: Curvature([], nothing))
        value = sum(add() for add in parts)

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
    """Collects the terms of the objective, each with the slope of the whole in its figures.

    A term is made in two parts, so that all share one reduction. `cost`, `gain` and `ratios` do
    this rank's work, and return a function that adds the term and gives its value. `units` keeps
    each maximum from one evaluation for the next.
    """

    def __init__(
        self,
        containment: ApproximateContainment,
        followed: Followed,
        scaling: Floats,
        units: dict[str, float],
    ) -> None:
        self._units = units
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

    def _peak(self, name: str, values: Floats) -> SmoothPeak:
        if not math.isfinite(self._units.get(name, math.inf)):
            self._units[name] = self._comm.max(values.max(initial=0.0)) or 1.0
        return SmoothPeak(self._comm, values, self._units[name])

    def cost(self, norm: str, weight: float) -> Callable[[], float]:
        """The term weight · log cost."""
        if norm == "h2":
            disturbances = self._impulses.disturbances
            variance = disturbances.on_impulses(disturbances.scale)
            total = self._comm.defer(variance @ self._followed.energy, "sum")

            def add_squares() -> float:
                self.on_energy += weight * variance / (total.value or 1.0)
                return weight * math.log(total.value or 1.0)

            return add_squares
        norms = self._norms(Kind.WEIGHTED, False, norm, False)
        peak = self._peak("cost", norms.values)

        def add_peak() -> float:
            self._terms.append((norms, weight * peak.slopes, False))
            return weight * math.log(peak.value)

        return add_peak

    def _crossing(self, onwards: bool) -> SmoothNorms:
        """One of Mw and Pq: that which feeds the constraints, or that which goes `onwards`."""
        is_pq = onwards == (self._criterion == "l1")
        return self._norms(
            Kind.WEIGHTED if is_pq else Kind.CHANNEL, is_pq, self._criterion, onwards
        )

    def gain(self, size: float) -> Callable[[], float]:
        """The log of the worst-case gain, as it is if the constraints hold."""
        direct = self._norms(Kind.WEIGHTED, False, self._criterion, False)
        through = self._crossing(True)
        peak = self._peak("gain", direct.values + size * through.values)

        def add() -> float:
            self._terms += [(direct, peak.slopes, False), (through, size * peak.slopes, True)]
            return math.log(peak.value)

        return add

    def log_ratios(self, size: float | None) -> Floats:
        """The log of each constraint's left side over v."""
        self._around = self._norms(Kind.CHANNEL, True, self._criterion, True)
        self._left = self._around.values
        if size:
            self._source = self._crossing(False)
            self._left = self._source.values + size * self._left
        self._left = self._left.clip(1e-100)
        return np.log(self._left / self._scaling)

    def ratios(
        self, penalty: Callable[[], tuple[float, Floats]], size: float | None
    ) -> Callable[[], float]:
        """The constraints, given their `Constraints.penalty` at the `log_ratios`."""

        def add() -> float:
            value, self.on_ratios = penalty()
            self._terms.append((self._around, (size or 1.0) * self.on_ratios / self._left, True))
            if size:
                self._terms.append((self._source, self.on_ratios / self._left, False))
            return value

        return add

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
