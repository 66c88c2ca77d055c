"""ADMM's outer loop: when to adapt the penalties, seek a proof of infeasibility, and stop."""

from __future__ import annotations

import itertools
import math
from typing import Literal, NamedTuple

import numpy as np

from dphi_mpi.phi_step.admm.refutation import Refuter
from dphi_mpi.phi_step.admm.splitting import Splitting
from dphi_mpi.phi_step.admm.terms import Balls
from dphi_mpi.phi_step.anderson import Anderson
from dphi_mpi.problem.arrays import Floats

_CHECK_EVERY = 10
_BLOCK = 5  # rounds between extrapolations; it divides _CHECK_EVERY
_RELAXATION = 1.6
_NEAR = 4e-3  # the relative error below which a steady estimate of the optimum is believed
_DIVERGED = 1e7  # at prices this many times the cost, a stiffer γ would only lose digits


class _Reading(NamedTuple):
    """The measures of convergence at one check."""

    objective: float  # at y
    estimate: float  # the Lagrangian, which is the optimum to second order
    error: float  # a bound on the first-order terms
    feasible: bool
    prices: float  # the sum of the bound's
    step: float  # its length


class Iteration:
    """Runs a `Splitting` with Anderson acceleration. `scale` weighs each column's H2 cost.

    `rounds` is the number of rounds that the last run took.
    """

    def __init__(self, splitting: Splitting, bound: Balls, refuter: Refuter, scale: Floats) -> None:
        self.splitting, self.bound, self.refuter = splitting, bound, refuter
        self.scale, self.rounds = scale, 0
        self.columns, self.comm = splitting.columns, splitting.columns.comm
        self._anderson = Anderson(self.comm, splitting.state.size, _BLOCK)

    def run(
        self, taps: Floats, accuracy: float, limit: int
    ) -> Literal["solved", "refuted", "undecided"]:
        """Iterate from the present state, and fill `taps` if that ends in a controller.

        `accuracy` is the relative excess of cost that the controller may have, and `limit` the
        most rounds.
        """
        splitting = self.splitting
        self._adapt(1.0, 0.0, fresh=True)
        adapt_at, refute_at, finish_at = _CHECK_EVERY, 40, 0
        estimates: list[float] = []
        for rounds in itertools.count(_CHECK_EVERY, _CHECK_EVERY):
            self.rounds = rounds
            self._rounds(splitting, rounds)
            now = self._read(splitting, self.scale)
            estimates.append(now.estimate)
            room = accuracy * now.objective
            if now.feasible and now.error <= room / 4:
                splitting.update_columns(taps=taps)
                return "solved"
            recent = estimates[-3 - len(estimates) // 3 :]
            settled = len(recent) > 3 and np.ptp(recent) <= room / 4
            if settled and now.error <= _NEAR * now.objective and rounds >= finish_at:
                if self._finish(now, room, rounds, taps):
                    return "solved"
                finish_at = 3 * rounds // 2
                self._anderson.reset(now.step)
                self._anderson.record(splitting.step.reshape(-1))
            prices = now.prices
            hopeless = rounds >= limit or not math.isfinite(prices + now.objective)
            # Early on, a proof is only worth seeking if the two sides are still far apart.
            suspect = rounds >= 200 or now.error > 0.1 * now.objective
            if hopeless or (suspect and rounds >= refute_at):
                if self.refuter.refutes(splitting, self.scale, min(2 * rounds, limit)):
                    return "refuted"
                refute_at = 2 * rounds
            if hopeless:
                break
            if rounds >= adapt_at and prices <= _DIVERGED * now.objective:
                # Aim as far inside the bound as the cost can afford at the present prices.
                self.bound.radius = 1 - min(room / 4 / (prices or room), accuracy / 4)
                self._adapt(now.error / now.objective, now.step, fresh=False)
                adapt_at = rounds + rounds // 5 + _CHECK_EVERY
            else:
                self._take(splitting)
        return "undecided"

    def _rounds(self, splitting: Splitting, total: int) -> None:
        """Run the rounds up to the next check. The last one's step is computed but not taken."""
        for left in range(_CHECK_EVERY - 1, -1, -1):
            splitting.update_columns(costs=left == 0)
            splitting.update_rows()
            self._anderson.record(splitting.step.reshape(-1))
            if left:
                self._take(splitting)
        self.columns.chunker.observer.pulse("Φ step (ADMM)", total, None)

    def _take(self, splitting: Splitting) -> None:
        self._anderson.take(splitting.state.reshape(-1), splitting.step.reshape(-1), _RELAXATION)

    def _read(self, splitting: Splitting, scale: Floats) -> _Reading:
        copies, step = splitting.copies(splitting.y), splitting.step
        readings = [term.read(splitting, k) for k, term in enumerate(splitting.terms)]
        columns = splitting.costs @ scale / 2
        local = [
            columns + sum(reading.at_columns for reading in readings),
            columns + sum(reading.at_rows for reading in readings),
            np.vdot(copies, step) - np.vdot(splitting.state, step),
            np.vdot(step, step),
            np.vdot(copies, copies),
            sum(not reading.feasible for reading in readings),
            self.bound.price.sum(),
        ]
        objective, row_side, first_order, square, size, unmet, prices = self.comm.reduce(
            local, "sum"
        )
        error = abs(first_order) + math.sqrt(square * size) + abs(objective - row_side)
        estimate = row_side - first_order
        return _Reading(objective, estimate, error, not unmet, prices, math.sqrt(square))

    def _adapt(self, error: float, step: float, fresh: bool) -> None:
        """Move each γ towards what suits the iterate, given its relative error and last step."""
        splitting, penalties = self.splitting, []
        zero_threshold = min(max(0.1 * math.sqrt(error), 1e-6), 0.02)
        for term, root in zip(splitting.terms, splitting.roots, strict=True):
            wanted = term.wanted_penalty(term.product.entries(splitting.y), zero_threshold)
            if not fresh:
                now = root[: len(wanted)] ** 2
                wanted = np.clip(wanted, now / 10, now * 100)
            penalties.append(wanted)
        splitting.set_penalties(penalties, self.scale)
        self._anderson.reset(step)

    def _finish(self, last: _Reading, room: float, rounds: int, taps: Floats) -> bool:
        """Look for a feasible point near y whose objective is well within `room` of the optimum.

        The cost converges long before feasibility does, because some multipliers move only slowly.
        So this solves a feasibility problem from y: without the cost, its multipliers are zero.
        """
        main, optimum = self.splitting, last.estimate
        near = main.around([term.for_finish() for term in main.terms])
        penalties = [term.wanted_penalty(term.product.entries(main.y), 1.0) for term in near.terms]
        near.set_penalties(penalties, 1e-12 * self.scale)
        self._anderson.reset(last.step)
        for done in range(_CHECK_EVERY, max(2 * rounds, 100), _CHECK_EVERY):
            self._rounds(near, rounds + done)
            now = self._read(near, self.scale)
            if now.feasible and now.objective <= optimum + room / 2:
                near.update_columns(taps=taps)
                return True
            if now.feasible or now.objective > optimum + 10 * room:
                break
            self._take(near)
        main.reinstate(self.scale)
        return False
