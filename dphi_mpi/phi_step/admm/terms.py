"""The row side: each term is a set or a cost on the entries of one product of Φ."""

from __future__ import annotations

import numpy as np

from dphi_mpi.kernels.splitting import price_balls, shrink_balls
from dphi_mpi.phi_step.backends.kernel import KernelProjector
from dphi_mpi.phi_step.columns import LocalColumns
from dphi_mpi.phi_step.product import Product
from dphi_mpi.problem.arrays import Floats, Ints, identity

KAPPA = 3
THETA = 0.005
ONSET = 70
RP = 0
POWER = 1.5
FLOOR = 0.5
ROWS = 3


class Term:
    """Arrays are (owned entries, T + 1). An entry with several copies moves them all alike."""

    def __init__(self, product: Product) -> None:
        self.product, self.network, halo = product, product.columns.network, product.halo
        copies = np.bincount(product.copies.slot, minlength=halo.size).astype(float)
        self.count: Floats = halo.collect(copies)[: halo.owned]
        self.give = np.ones((halo.owned, product.columns.tap_count))  # copies / γ

    def set_penalty(self, penalty: Floats) -> None:
        self.give = self.count[:, None] / penalty

    def wanted_penalty(self, entries: Floats, rounds: int) -> Floats:
        """The γ that suits the present iterate."""
        raise NotImplementedError

    def shift(self, point: Floats) -> None:
        """Replace `point` by each copy's share of the proximal step from it."""
        raise NotImplementedError

    def admissible(self, multiplier: Floats) -> Floats:
        """The nearest multiplier, in the metric 1 / γ, on which `support` is finite."""
        return np.zeros_like(multiplier)

    def support(self, multiplier: Floats) -> float:
        """This rank's share of the largest ⟨multiplier, z⟩ over the term's set."""
        return 0.0


class Balls(Term):
    """Σ weight · |z| ≤ radius in each group."""

    def __init__(self, product: Product, start: Ints) -> None:
        super().__init__(product)
        self.start, self.price = start, np.zeros(len(start) - 1)
        self.group = np.repeat(np.arange(len(self.price)), np.diff(start))
        self.weight, self.radius = np.ones(len(self.count)), 1.0
        self.column_cost = 1.0  # the scale of a price

    def sums(self, magnitude: Floats) -> Floats:
        return np.bincount(self.group, self.weight * magnitude, len(self.price))

    def wanted_penalty(self, entries: Floats, rounds: int) -> Floats:
        """Stiff where a price holds an entry at zero, soft where the entry is free to move."""
        weight = self.weight[:, None] / self.radius
        price = (self.price * self.radius)[self.group, None]
        return weight**2 * (
            KAPPA
            * price
            / (weight * abs(entries) + THETA * min(1, (ONSET / (rounds + 1))) ** POWER)
            + FLOOR * self.column_cost
        )

    def shift(self, point: Floats) -> None:
        self._price(point)
        shrink_balls(self.start, self.weight, self.give, self.price, self.count, point)

    def _price(self, point: Floats) -> None:
        price_balls(self.start, self.weight, self.give, point, self.radius, self.price)

    def admissible(self, multiplier: Floats) -> Floats:
        return multiplier

    def support(self, multiplier: Floats) -> float:
        peaks = np.zeros(len(self.price))
        np.maximum.at(peaks, self.group, abs(multiplier).max(axis=1) / self.weight)
        return float(peaks.sum())  # the true radius is 1, whatever the iteration aims at


class Level(Balls):
    """The cost rate · (the largest group sum): balls of the radius whose prices sum to the rate."""

    rate = 1.0

    def _price(self, point: Floats) -> None:
        low, high = 0.0, np.inf
        for _ in range(100):
            local = price_balls(self.start, self.weight, self.give, point, self.radius, self.price)
            total, stiffness = self.network.reduce(local, "sum")
            step = (total - self.rate) / stiffness if stiffness else -np.inf
            if abs(step) <= 1e-13 * self.radius:
                return
            low, high = (self.radius, high) if step > 0 else (low, self.radius)
            self.radius = (
                self.radius + step if low < self.radius + step < high else (low + high) / 2
            )

    admissible = Term.admissible
    support = Term.support


class Squares(Term):
    """The cost Σ z²."""

    def wanted_penalty(self, entries: Floats, rounds: int) -> Floats:
        return np.full_like(entries, 2.0)

    def shift(self, point: Floats) -> None:
        point *= -2 * self.give / ((1 + 2 * self.give) * self.count[:, None])


class RowAchievability(Term):
    """Output feedback's second constraint: each row of Φ is a column of the dual problem."""

    def __init__(self, product: Product, rows: LocalColumns, metric: Floats) -> None:
        super().__init__(product)
        self._rows, self._metric = rows, metric
        outputs = rows.outputs(identity(len(rows.stacked.rows.ids)))
        self._projector = KernelProjector(rows, outputs, np.arange(rows.count))
        self._nearest, self._penalty = np.zeros_like(self.give), np.ones_like(self.give)
        reach = abs(rows.stacked.plant).sum(axis=1).max(initial=0.0)
        self.gain = 1 + self.network.max(reach)  # from a distance to the set, to a residual

    def wanted_penalty(self, entries: Floats, rounds: int) -> Floats:
        return np.broadcast_to(
            ROWS * max(1, rounds / ONSET) ** RP * self._metric[:, None], entries.shape
        )

    def set_penalty(self, penalty: Floats) -> None:
        super().set_penalty(penalty)
        self._penalty = np.array(penalty)
        self._projector.factorise(np.zeros(self._rows.count), self._penalty)

    def shift(self, point: Floats) -> None:
        self._projector.project(self._penalty * point, self._nearest)
        np.subtract(self._nearest, point, out=point)

    def admissible(self, multiplier: Floats) -> Floats:
        along = np.zeros_like(multiplier)
        self._projector.direction(np.ascontiguousarray(multiplier), along)
        return multiplier - self._penalty * along

    def support(self, multiplier: Floats) -> float:
        return float(np.vdot(multiplier, self._nearest))
