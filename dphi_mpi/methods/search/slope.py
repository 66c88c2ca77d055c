"""What a descent on the cost must know at one scaling, agreed by one reduction.

The *price* of an entry of M is the slope of the Φ step's cost in the log of that entry's factor
v[i] / v[k]. So the slope in log v is, for each channel, the prices of the entries that read it less
those of the entries that it holds.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from dphi_mpi.methods.search.bfgs import CurvaturePair, first_loop, second_loop
from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout
from dphi_mpi.phi_step.response import Response
from dphi_mpi.problem.arrays import Floats, totals


class Slope:
    """The gradient of a response's cost, and the quasi-Newton direction from it. Collective.

    `pairs` are those that the descent remembers. `came` is the move that led here and the gradient
    before it, which make one more. The first guess at the Hessian is diagonal: the sum of the
    prices in each slot.
    """

    def __init__(
        self,
        layout: MagnitudeLayout,
        response: Response,
        pairs: deque[CurvaturePair],
        came: tuple[Floats, Floats] | None = None,
    ) -> None:
        assert response.price is not None
        comm, halo, own = layout.comm, layout.halo, layout.own[layout.entry_channels()]
        price = np.where(own == layout.other, 0.0, response.price)
        read = halo.collect(totals(layout.other, price, halo.size))[: halo.owned]
        paid = totals(own, price, halo.owned)
        self.gradient: Floats = read - paid
        self._guess = 1 / (read + paid + 0.1 * response.cost / layout.slot_count)
        steps = [(pair.move, pair.change) for pair in pairs]
        steps += [(came[0], self.gradient - came[1])] if came else []
        count = len(steps)
        self._moves, self._changes = (
            np.array([step[k] for step in steps]).reshape(count, halo.owned) for k in (0, 1)
        )
        right = np.vstack([self._changes, self.gradient]).T
        local = np.array([self._moves @ right, (self._changes * self._guess) @ right])
        self._upper = (slice(None), *np.triu_indices(count, m=count + 1))
        self._shape, self._products = local.shape, comm.defer(local[self._upper].ravel(), "sum")
        self._used = np.arange(len(pairs))  # the steps that `direction` draws on

    def _tables(self) -> Floats:
        """Each move, and each change times the first guess, against the later changes and last
        against the gradient."""
        tables = np.zeros(self._shape)
        tables[self._upper] = self._products.values.reshape(2, -1)
        return tables

    def along_last_move(self) -> float:
        """The gradient times the move that led here."""
        return float(self._tables()[0, -1, -1])

    def remember(self, pairs: deque[CurvaturePair]) -> None:
        """Add the step that led here to the pairs, if the cost curves upwards along it."""
        if (curvature := float(self._tables()[0, -1, -2])) > 0:
            pairs.append(CurvaturePair(self._moves[-1].copy(), self._changes[-1].copy(), curvature))
            self._used = np.arange(len(self._moves))[-len(pairs) :]

    def forget(self, pairs: deque[CurvaturePair]) -> None:
        """Empty the pairs, so that the direction is the first guess's."""
        pairs.clear()
        self._used = self._used[:0]

    def direction(self) -> Floats:
        """Minus the inverse Hessian of limited-memory BFGS, times the gradient."""
        if not len(used := self._used):
            return -self._guess * self.gradient
        by_moves, by_changes = self._tables()[:, used]
        crossed, guessed = by_moves[:, used], by_changes[:, used]
        guessed = guessed + np.triu(guessed, 1).T
        size = crossed[-1, -1] / guessed[-1, -1]  # makes the guess fit the last step
        amounts = first_loop(crossed, by_moves[:, -1])
        added = second_loop(crossed, amounts, size * (by_changes[:, -1] - guessed @ amounts))
        guess = size * self._guess * (self.gradient - amounts @ self._changes[used])
        return -guess - added @ self._moves[used]
