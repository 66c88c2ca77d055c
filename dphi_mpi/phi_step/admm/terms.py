"""The row side of ADMM: each term is a constraint or a cost on the entries of one `Product`.

y is the column side's value, z the row side's, and γ the penalty on their difference. A group's
*price* is the Lagrange multiplier of its bound.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple, Protocol

import numpy as np

from dphi_mpi.kernels.splitting import ball_penalty, price_balls, shrink_balls
from dphi_mpi.phi_step.backends.kernel import KernelProjector
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.product import Product
from dphi_mpi.problem.arrays import Floats, Ints, identity, totals
from dphi_mpi.problem.tolerances import BOUND_SLACK, ROW_ACHIEVABILITY

# The factors in γ in this file are those that gave the fewest rounds on rings and grids.
_ROW_STIFFNESS = 1.5  # γ along rows, relative to the cost's own metric
_ON_MEAN_PRICE = 0.3  # keeps γ from spreading ever wider while some prices diverge
# A level is agreed once in this many rounds, and in each of the first few, while it moves quickly.
_LEVEL_EVERY, _LEVEL_FIRST = 5, 20
_LEVEL_NEAR = 0.5  # Newton's method takes its last step once the prices' sum is off by this share


class Sides(Protocol):
    """What a term reads from a `Splitting`: the outputs y, and their distance from z."""

    y: Floats

    def distance(self, k: int) -> Floats:
        """z − y on the copies of term k."""


class TermReading(NamedTuple):
    """This rank's share of a term's cost at y and at z, and whether y meets the term here."""

    at_columns: float = 0.0
    at_rows: float = 0.0
    feasible: bool = True
    largest: float | None = None  # a cost at y that is the maximum over the ranks, not their sum


class Term:
    """The base of the terms. Arrays are (owned entries, T + 1).

    An entry is the sum of `count` copies, and a proximal step moves them all equally.
    """

    reach = 1.0  # how much larger than the free columns this term can force a response to be
    tolerance = math.inf  # y meets the term only if no tap of it is further than this from z
    imposed = True  # if not, it only stands in for a constraint, and no proof may use it

    def __init__(self, product: Product) -> None:
        self.product, self.comm, halo = product, product.columns.comm, product.halo
        copies = np.bincount(product.copies.slot, minlength=halo.size).astype(float)
        self.count: Floats = halo.collect(copies)[: halo.owned]
        self.step_size = np.zeros((0, 0))  # of the proximal step: copies / γ

    def set_penalty(self, penalty: Floats) -> None:
        """Take a new γ."""
        self.step_size = self.count[:, None] / penalty

    def wanted_penalty(self, entries: Floats, shift: Floats, zero_threshold: float) -> Floats:
        """The γ that suits these entries, and their last proximal step `shift`.

        Entries below `zero_threshold` may converge to zero. The result may overwrite `entries`.
        """
        raise NotImplementedError

    def shift(self, point: Floats) -> None:
        """Replace `point` by each copy's share of the proximal step from it."""
        raise NotImplementedError

    def read(self, sides: Sides, k: int) -> TermReading:
        """The term's cost and feasibility, where it is term k of `sides`. Collective."""
        return TermReading()

    def for_finish(self) -> Term:
        """A copy with no cost and no multipliers, to seek a feasible point nearby."""
        return copy.copy(self)

    def admissible(self, multiplier: Floats) -> Floats:
        """The nearest multiplier, in the metric 1 / γ, on which `support` is finite."""
        return np.zeros_like(multiplier)

    def support(self, multiplier: Floats) -> float:
        """This rank's share of the largest ⟨multiplier, z⟩ over the term's set."""
        return 0.0


class _Groups(Term):
    """The constraint Σ weight · |z| ≤ radius in each group: a weighted ℓ1 ball."""

    _on_price, _on_cost = 2.5, 0.5  # the factors in γ on a group's price, and on a column's cost

    def __init__(self, product: Product, start: Ints) -> None:
        super().__init__(product)
        self.start, self.price = start, np.zeros(len(start) - 1)
        self.group = np.repeat(np.arange(len(self.price)), np.diff(start))
        self.weight, self.radius = np.ones(len(self.count)), 1.0
        self.mean_price = 0.0  # per column of Φ, over all ranks
        self.stiffness = 1.0  # a factor on the part of γ that follows the prices
        self.column_cost = 1.0  # the scale of a price

    def largest_sum(self, y: Floats) -> float:
        """The largest weighted sum among this rank's groups. Collective."""
        sums = totals(self.group, self.weight * self.product.magnitude(y))
        return float(sums.max(initial=0.0))

    def wanted_penalty(self, entries: Floats, shift: Floats, zero_threshold: float) -> Floats:
        """A large γ where a price holds an entry at zero, and a small one where it can move."""
        slope = (self._on_price * self.stiffness * self.radius * self.price)[self.group]
        weight = self.weight / self.radius
        floor = max(self._on_cost * self.column_cost, _ON_MEAN_PRICE * self.mean_price)
        ball_penalty(entries, weight, slope, zero_threshold, floor)
        return entries

    def shift(self, point: Floats) -> None:
        """Project on the balls."""
        shrink_balls(
            self.start, self.weight, self.step_size, point, self.radius, self.price, self.count
        )

    def for_finish(self) -> Term:
        near = copy.copy(self)
        near.price = np.zeros_like(self.price)
        return near


class Balls(_Groups):
    """The bound on G. Its radius is 1, though the iteration aims a little inside."""

    _on_price = 7.0

    def set_bound(self, weights: Floats, bound: float, nominal: float) -> None:
        """Bound the norm with these weights. `nominal` is that of the cheapest response.

        A column's cost over the square of that norm estimates the cost's curvature along G.
        """
        self.weight, self._on_cost = weights / bound, 10 / max(nominal / bound, 1.0) ** 2

    def read(self, sides: Sides, k: int) -> TermReading:
        """Whether y meets the bound."""
        return TermReading(feasible=self.largest_sum(sides.y) <= 1 + BOUND_SLACK)

    def admissible(self, multiplier: Floats) -> Floats:
        """The multiplier itself: the set is bounded, so its support is always finite."""
        return multiplier * self.imposed

    def support(self, multiplier: Floats) -> float:
        """The sum over groups of the dual norm, max |multiplier| / weight."""
        peaks = np.zeros(len(self.price))
        np.maximum.at(peaks, self.group, abs(multiplier).max(axis=1) / self.weight)
        return float(peaks.sum())


class Level(_Groups):
    """A cost that is a maximum: rate · (the largest group sum).

    Its proximal step is a projection on balls, whose common radius makes the prices sum to `rate`.
    That takes a reduction, so most rounds use a held radius in its place. The prices add up the
    errors of those rounds, and the next agreed radius undoes them all. So the right radius is about
    the mean over such a block of rounds, and that is what the next block holds.
    """

    rate = 1.0
    _fixed = False

    def start_at(self, radius: float) -> None:
        """Begin a new iteration from this level."""
        self.radius = self._held = radius
        self._rounds = 0

    def cost(self, y: Floats) -> float:
        """The largest group sum over all ranks. Collective."""
        return self.comm.max(self.largest_sum(y))

    def read(self, sides: Sides, k: int) -> TermReading:
        """The cost at y, and at z, where the largest sum is the radius."""
        at_rows = self.rate * self.radius / self.comm.size
        return TermReading(at_rows=at_rows, largest=self.rate * self.largest_sum(sides.y))

    def for_finish(self) -> Term:
        """A constraint in place of the cost: the radius is fixed just above its present value."""
        near = super().for_finish()
        assert isinstance(near, Level)
        near._fixed, near.radius = True, self.radius * (1 + 1e-4)
        return near

    def shift(self, point: Floats) -> None:
        """Project on the balls, at the radius that the rate pays for. Collective."""
        if not self._fixed:
            self.radius, self._rounds = self._held, self._rounds + 1
            block = _LEVEL_EVERY if self._rounds > _LEVEL_FIRST else 1
            if self._rounds % block == 0:
                self._find_radius(point)
                self._held += (self.radius - self._held) / block
        super().shift(point)

    def _find_radius(self, point: Floats) -> None:
        """Find the radius by Newton's method, safeguarded by bisection. Collective."""
        low, high = 1e-6 * self.radius, np.inf
        for _ in range(100):
            local = price_balls(
                self.start, self.weight, self.step_size, point, self.radius, self.price
            )
            total, stiffness = self.comm.reduce(local, "sum")
            step = (total - self.rate) / stiffness if stiffness else -np.inf
            low, high = (self.radius, high) if step > 0 else (low, self.radius)
            if min(abs(step), high - low) <= 1e-13 * self.radius:
                return
            newton = self.radius + step
            self.radius = newton if low < newton < high else (low + high) / 2
            if self.radius == newton and abs(total - self.rate) < _LEVEL_NEAR * self.rate:
                return


class Squares(Term):
    """The cost Σ z²: the H2 cost, where correlated disturbances couple the columns."""

    _rate = 2.0

    def cost(self, y: Floats) -> float:
        """The cost at y, over all ranks. Collective."""
        return self.comm.sum(float((self.product.entries(y) ** 2).sum()))

    def read(self, sides: Sides, k: int) -> TermReading:
        """The cost at y and at z."""
        halo, moved = self.product.halo, sides.distance(k)
        apart = np.zeros((halo.size, moved.shape[1]))
        np.add.at(apart, self.product.copies.slot, moved)
        entries = self.product.entries(sides.y)
        both = [entries, entries + halo.collect(apart)[: halo.owned]]
        return TermReading(float((both[0] ** 2).sum()), float((both[1] ** 2).sum()))

    def wanted_penalty(self, entries: Floats, shift: Floats, zero_threshold: float) -> Floats:
        """The cost's own curvature."""
        return np.full_like(entries, 2.0)

    def shift(self, point: Floats) -> None:
        """Shrink towards zero."""
        soft = self._rate * self.step_size
        point *= -soft / ((1 + soft) * self.count[:, None])

    def for_finish(self) -> Term:
        """A copy with no cost."""
        near = copy.copy(self)
        near._rate = 0.0
        return near


class RowAchievability(Term):
    """Output feedback's second achievability constraint, which acts along the rows of Φ.

    Each row is a column of the transposed problem, `rows`, so the column kernel projects on it.
    `metric` is each entry's weight in the H2 cost.
    """

    def __init__(self, product: Product, rows: LocalColumns, metric: Floats) -> None:
        super().__init__(product)
        self._rows, self._metric = rows, metric[:, None]
        outputs = rows.outputs(identity(len(rows.stacked.rows.ids)))
        self._projector = KernelProjector(rows, outputs, np.arange(rows.count))
        self._achievable = np.zeros((len(metric), rows.tap_count))
        spread = abs(rows.stacked.plant).sum(axis=1).max(initial=0.0)
        self.tolerance = ROW_ACHIEVABILITY / (1 + self.comm.max(spread))  # as a distance
        self.set_penalty(np.ones_like(self._achievable))
        self.shift(self._achievable)
        self.reach = self.comm.max(abs(self._achievable).max(initial=1.0))

    def wanted_penalty(self, entries: Floats, shift: Floats, zero_threshold: float) -> Floats:
        """The cost's metric, raised in rows whose multipliers are large beside their entries."""
        metric, major = self._metric[:, 0], self.product.major  # γ is the same at every tap
        dual = totals(major, np.vecdot(shift, shift) * self._penalty[:, 0] ** 2 / metric)
        size = totals(major, np.vecdot(entries, entries) * metric)
        all_dual, all_size, rows = self.comm.reduce(
            [dual.sum(), size.sum(), self._rows.count], "sum"
        )
        ratio = np.sqrt((dual + 0.1 * all_dual / rows) / (size + 0.1 * all_size / rows))
        stiffness = _ROW_STIFFNESS * ratio.clip(1)[self.product.major, None]
        entries[:] = stiffness * self._metric
        return entries

    def set_penalty(self, penalty: Floats) -> None:
        """Take a new γ, and factorise the projection in its metric."""
        self._penalty = penalty
        self._projector.factorise(np.zeros(self._rows.count), self._penalty)

    def shift(self, point: Floats) -> None:
        """Project on the achievable rows."""
        self._projector.shift(self._penalty, point)

    def admissible(self, multiplier: Floats) -> Floats:
        """The part of the multiplier that is normal to the affine set of achievable rows."""
        along = np.zeros_like(multiplier)
        self._projector.direction(np.ascontiguousarray(multiplier), along)
        return multiplier - self._penalty * along

    def support(self, multiplier: Floats) -> float:
        """⟨multiplier, z⟩ at any achievable z, as an admissible multiplier makes it constant."""
        return float(np.vdot(multiplier, self._achievable))
