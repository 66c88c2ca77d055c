"""The row side of ADMM: each term is a constraint or a cost on the entries of one `Product`.

y is the column side's value, z the row side's, and γ the penalty on their difference. A group's
*price* is the Lagrange multiplier of its bound.
"""

from __future__ import annotations

import copy
from typing import NamedTuple, Protocol

import numpy as np

from dphi_mpi.kernels.splitting import price_balls, shrink_balls
from dphi_mpi.phi_step.backends.kernel import KernelProjector
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.product import Product
from dphi_mpi.problem.arrays import Floats, Ints, identity, totals
from dphi_mpi.problem.tolerances import BOUND_SLACK, ROW_ACHIEVABILITY

_ROW_STIFFNESS = 3.0  # γ along rows, relative to the cost's own metric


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


class Term:
    """The base of the terms. Arrays are (owned entries, T + 1).

    An entry is the sum of `count` copies, and a proximal step moves them all equally.
    """

    reach = 1.0  # how much larger than the free columns this term can force a response to be
    imposed = True  # if not, it only stands in for a constraint, and no proof may use it

    def __init__(self, product: Product) -> None:
        self.product, self.comm, halo = product, product.columns.comm, product.halo
        copies = np.bincount(product.copies.slot, minlength=halo.size).astype(float)
        self.count: Floats = halo.collect(copies)[: halo.owned]
        self.step_size = np.zeros((0, 0))  # of the proximal step: copies / γ

    def set_penalty(self, penalty: Floats) -> None:
        """Take a new γ."""
        self.step_size = self.count[:, None] / penalty

    def wanted_penalty(self, entries: Floats, zero_threshold: float) -> Floats:
        """The γ that suits these entries. Those below `zero_threshold` may converge to zero."""
        raise NotImplementedError

    def shift(self, point: Floats) -> None:
        """Replace `point` by each copy's share of the proximal step from it."""
        raise NotImplementedError

    def read(self, sides: Sides, k: int) -> TermReading:
        """The term's cost and feasibility, where it is term k of `sides`. Collective."""
        raise NotImplementedError

    def for_finish(self) -> Term:
        """A copy with no cost and no multipliers, to seek a feasible point nearby."""
        raise NotImplementedError

    def admissible(self, multiplier: Floats) -> Floats:
        """The nearest multiplier, in the metric 1 / γ, on which `support` is finite."""
        return np.zeros_like(multiplier)

    def support(self, multiplier: Floats) -> float:
        """This rank's share of the largest ⟨multiplier, z⟩ over the term's set."""
        return 0.0


class _Groups(Term):
    """The constraint Σ weight · |z| ≤ radius in each group: a weighted ℓ1 ball."""

    def __init__(self, product: Product, start: Ints) -> None:
        super().__init__(product)
        self.start, self.price = start, np.zeros(len(start) - 1)
        self.group = np.repeat(np.arange(len(self.price)), np.diff(start))
        self.weight, self.radius = np.ones(len(self.count)), 1.0
        self.column_cost = 1.0  # the scale of a price

    def largest_sum(self, y: Floats) -> float:
        """The largest weighted sum among this rank's groups. Collective."""
        sums = totals(self.group, self.weight * self.product.magnitude(y))
        return float(sums.max(initial=0.0))

    def wanted_penalty(self, entries: Floats, zero_threshold: float) -> Floats:
        """A large γ where a price holds an entry at zero, and a small one where it can move."""
        weight = self.weight[:, None] / self.radius
        price = (self.price * self.radius)[self.group, None]
        return weight**2 * (
            2.5 * price / (weight * abs(entries) + zero_threshold) + 0.5 * self.column_cost
        )

    def shift(self, point: Floats) -> None:
        """Project on the balls."""
        self._price(point)
        shrink_balls(self.start, self.weight, self.step_size, self.price, self.count, point)

    def _price(self, point: Floats) -> None:
        price_balls(self.start, self.weight, self.step_size, point, self.radius, self.price)

    def for_finish(self) -> Term:
        near = copy.copy(self)
        near.price = np.zeros_like(self.price)
        return near


class Balls(_Groups):
    """The bound on G. Its radius is 1, though the iteration aims a little inside."""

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
    """

    rate = 1.0
    _held = False

    def cost(self, y: Floats) -> float:
        """The largest group sum over all ranks. Collective."""
        return self.comm.max(self.largest_sum(y))

    def read(self, sides: Sides, k: int) -> TermReading:
        """The cost at y, and at z, where the largest sum is the radius."""
        share = self.rate / self.comm.size
        return TermReading(share * self.cost(sides.y), share * self.radius)

    def for_finish(self) -> Term:
        """A constraint in place of the cost: the radius is held just above its present value."""
        near = super().for_finish()
        assert isinstance(near, Level)
        near._held, near.radius = True, self.radius * (1 + 1e-4)
        return near

    def _price(self, point: Floats) -> None:
        """Find the radius by Newton's method, safeguarded by bisection. Collective."""
        low, high = 1e-6 * self.radius, np.inf
        for _ in range(100):
            local = price_balls(
                self.start, self.weight, self.step_size, point, self.radius, self.price
            )
            if self._held:
                return
            total, stiffness = self.comm.reduce(local, "sum")
            step = (total - self.rate) / stiffness if stiffness else -np.inf
            low, high = (self.radius, high) if step > 0 else (low, self.radius)
            if min(abs(step), high - low) <= 1e-13 * self.radius:
                return
            newton = self.radius + step
            self.radius = newton if low < newton < high else (low + high) / 2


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

    def wanted_penalty(self, entries: Floats, zero_threshold: float) -> Floats:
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
        self._nearest, self._penalty, self._linear_term = np.zeros((3, len(metric), rows.tap_count))
        spread = abs(rows.stacked.plant).sum(axis=1).max(initial=0.0)
        self._gain = 1 + self.comm.max(spread)  # from a distance to the set, to a residual
        self.set_penalty(np.ones_like(self._linear_term))
        self._projector.project(self._linear_term, self._nearest)
        self.reach = self.comm.max(abs(self._nearest).max(initial=1.0))

    def wanted_penalty(self, entries: Floats, zero_threshold: float) -> Floats:
        """The cost's metric, raised in rows whose multipliers are large beside their entries."""
        multiplier = self._penalty * self._nearest - self._linear_term
        dual = totals(self.product.major, (multiplier**2 / self._metric).sum(axis=1))
        size = totals(self.product.major, (entries**2 * self._metric).sum(axis=1))
        all_dual, all_size, rows = self.comm.reduce(
            [dual.sum(), size.sum(), self._rows.count], "sum"
        )
        ratio = np.sqrt((dual + 0.1 * all_dual / rows) / (size + 0.1 * all_size / rows))
        stiffness = _ROW_STIFFNESS * ratio.clip(1)[self.product.major, None]
        return np.broadcast_to(stiffness * self._metric, entries.shape)

    def forget(self) -> None:
        """Reset the multipliers."""
        self._nearest[:] = self._linear_term[:] = 0

    def set_penalty(self, penalty: Floats) -> None:
        """Take a new γ, and factorise the projection in its metric."""
        self._penalty = np.array(penalty)
        self._projector.factorise(np.zeros(self._rows.count), self._penalty)

    def shift(self, point: Floats) -> None:
        """Project on the achievable rows."""
        np.multiply(self._penalty, point, out=self._linear_term)
        self._projector.project(self._linear_term, self._nearest)
        np.subtract(self._nearest, point, out=point)

    def read(self, sides: Sides, k: int) -> TermReading:
        """Whether y is so near z that its residual along rows is within tolerance."""
        return TermReading(
            feasible=self._gain * abs(sides.distance(k)).max(initial=0) <= ROW_ACHIEVABILITY
        )

    def for_finish(self) -> Term:
        """A copy with no multipliers."""
        near = copy.copy(self)
        near._nearest, near._linear_term = np.zeros((2, *self._linear_term.shape))
        return near

    def admissible(self, multiplier: Floats) -> Floats:
        """The part of the multiplier that is normal to the affine set of achievable rows."""
        along = np.zeros_like(multiplier)
        self._projector.direction(np.ascontiguousarray(multiplier), along)
        return multiplier - self._penalty * along

    def support(self, multiplier: Floats) -> float:
        """⟨multiplier, z⟩ at any achievable z, as an admissible multiplier makes it constant."""
        return float(np.vdot(multiplier, self._nearest))
