"""ADMM's outer loop: when to adapt the penalties, seek a proof of infeasibility, and stop."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from dphi_mpi.kernels.splitting import limit_change
from dphi_mpi.phi_step.admm.refutation import Refuter
from dphi_mpi.phi_step.admm.splitting import Splitting
from dphi_mpi.phi_step.admm.terms import Balls
from dphi_mpi.phi_step.anderson import Anderson
from dphi_mpi.problem.arrays import Floats

_CHECK_EVERY = 10
_RELAXATION, _PROJECTIONS_RELAXATION = 1.6, 1.4
# The relative errors below which a steady estimate of the optimum is believed, and below which one
# that is only settling is worth checking by a dual bound.
_NEAR, _VERY_NEAR = 4e-3, 1e-3
_DIVERGED = 1e7  # at prices this many times the cost, a stiffer γ would only lose digits
_BOUND_FIRST = 100.0  # the factor on the bound's γ in alternating projections
_PATIENCE = 5  # the dual bound is awaited for this many times the rounds of a steady estimate
_STIFFEST = 1e3  # the most by which γ is raised to hasten prices that creep upwards


class _Reading(NamedTuple):
    """The measures of convergence at one check."""

    objective: float  # at y
    estimate: float  # the Lagrangian, which is the optimum to second order
    error: float  # a bound on the first-order terms
    feasible: bool
    prices: float  # the sum of the bound's
    step: float  # its length


def _is_steady(readings: list[_Reading], within: float) -> bool:
    """Whether the estimate of the optimum has stayed `within` that long enough to be trusted."""
    recent, now = [each.estimate for each in readings[-3 - len(readings) // 3 :]], readings[-1]
    return len(recent) > 3 and np.ptp(recent) <= within and now.error <= _NEAR * now.objective


def _is_settling(readings: list[_Reading], within: float) -> bool:
    """Whether the estimate's changes, continued as a geometric series, add up to at most that."""
    if len(readings) < 3 or not readings[-1].error <= _VERY_NEAR * readings[-1].objective:
        return False
    before, last = abs(np.diff([each.estimate for each in readings[-3:]]))
    return bool(last**2 <= within * (before - last))


class Iteration:
    """Runs a `Splitting` with Anderson acceleration. `scale` weighs each column's H2 cost.

    `dual_bound` gives a lower bound on the optimum from the multipliers, where there is one.
    `rounds` is the number of rounds that the last run took, and `least` the dual bound on which it
    stopped, if it did.
    """

    def __init__(
        self,
        splitting: Splitting,
        bound: Balls,
        refuter: Refuter,
        scale: Floats,
        dual_bound: Callable[[Splitting], float] | None,
    ) -> None:
        self.splitting, self.bound, self.refuter = splitting, bound, refuter
        self.scale, self.rounds, self._dual_bound = scale, 0, dual_bound
        self.least: float | None = None
        self.columns, self.comm = splitting.columns, splitting.columns.comm
        # Each term takes two exchanges a round, so this is one reduction in twenty or more.
        block = _CHECK_EVERY // min(len(splitting.terms), 2)
        self._anderson = Anderson(self.comm, splitting.state.size, block)
        self._step = self._anderson.next_step  # where the last round's step is kept

    def run(
        self, taps: Floats, accuracy: float, limit: int
    ) -> Literal["solved", "refuted", "undecided"]:
        """Iterate from the present state, and fill `taps` if that ends in a controller.

        `accuracy` is half the relative excess of cost that the controller may have, and `limit`
        the most rounds.
        """
        splitting, self.bound.stiffness = self.splitting, 1.0
        self._steady_since, self._bound_at, self._projecting = math.inf, 0, False
        self._adapt(None)
        adapt_at, refute_at, finish_at = _CHECK_EVERY, 40, 0
        readings: list[_Reading] = []
        adapted: _Reading | None = None
        for rounds in itertools.count(_CHECK_EVERY, _CHECK_EVERY):
            self.rounds = rounds
            readings.append(now := self._rounds(splitting, rounds))
            room, self.least = accuracy * now.objective, None
            most = (
                self._good_enough(readings, room) if now.feasible or rounds >= finish_at else None
            )
            if most is not None and now.feasible and now.objective <= most:
                splitting.update_columns(taps=taps)
                return "solved"
            if most is not None and rounds >= finish_at:
                if self._finish(now, most, room, taps):
                    return "solved"
                finish_at = 3 * rounds // 2
                self._anderson.reset(now.step)
                self._read(splitting)
            hopeless = rounds >= limit or not math.isfinite(now.prices + now.objective)
            # Early on, a proof is only worth seeking if the two sides are still far apart.
            suspect = rounds >= 200 or now.error > 0.1 * now.objective
            if hopeless or (suspect and rounds >= refute_at):
                if self.refuter.refutes(splitting, self.scale, min(2 * rounds, limit)):
                    return "refuted"
                refute_at = 2 * rounds
            if hopeless:
                break
            if rounds >= adapt_at and now.prices <= _DIVERGED * now.objective:
                # Aim as far inside the bound as the cost can afford at the present prices.
                self.bound.radius = 1 - min(room / 4 / (now.prices or room), accuracy / 4)
                adapted = self._stiffen(now, adapted) if adapted and rounds >= 100 else now
                self._adapt(now)
                adapt_at = rounds + rounds // 5 + _CHECK_EVERY
            else:
                self._take(splitting)
        return "undecided"

    def _good_enough(self, readings: list[_Reading], room: float) -> float | None:
        """The objective that a controller may have, once the optimum is known well enough.

        That is by the dual bound. Where there is none, or it stays loose, a steady estimate serves.
        """
        now, rounds = readings[-1], self.rounds
        steady = _is_steady(readings, room / 4) or (now.feasible and now.error <= room / 4)
        if steady:
            self._steady_since = min(self._steady_since, rounds)
        if self._dual_bound is None or rounds >= _PATIENCE * self._steady_since:
            return now.estimate + room / 2 if steady else None
        if (steady or _is_settling(readings, room / 4)) and rounds >= self._bound_at:
            least, self._bound_at = self._dual_bound(self.splitting), 9 * rounds // 8
            if least >= now.estimate - 0.75 * room:
                self.least = least
                return least + 1.5 * room
        return None

    def _rounds(self, splitting: Splitting, total: int) -> _Reading:
        """Run the rounds up to the next check. The last one's step is measured but not taken."""
        anderson = self._anderson
        for left in range(_CHECK_EVERY - 1, -1, -1):
            splitting.update_columns(costs=left == 0)
            splitting.update_rows()
            if not anderson.unit:
                square = splitting.measure(1.0, anderson.next_step)[1]
                anderson.reset(math.sqrt(self.comm.sum(square)) or 1.0)
            if left:
                self._take(splitting, measured=False)
        self.columns.chunker.observer.pulse("Φ step (ADMM)", total, None)
        return self._read(splitting)

    def _take(self, splitting: Splitting, measured: bool = True) -> None:
        """Take the last round's step. If `_read` has `measured` it, it is on record already."""
        anderson = self._anderson
        relaxation = _RELAXATION if splitting.mirror else _PROJECTIONS_RELAXATION
        step = self._step if measured else anderson.next_step
        splitting.advance(relaxation, anderson.unit or 1.0, step)
        if not measured:
            anderson.record()
        if anderson.accelerate(splitting.state.reshape(-1), relaxation):
            splitting.state_changed()

    def _read(self, splitting: Splitting) -> _Reading:
        self._step = self._anderson.next_step
        *sums, apart = splitting.measure(self._anderson.unit or 1.0, self._step)
        self._anderson.record()
        readings = [term.read(splitting, k) for k, term in enumerate(splitting.terms)]
        columns = splitting.costs @ self.scale / 2
        local = [
            columns + sum(reading.at_columns for reading in readings),
            columns + sum(reading.at_rows for reading in readings),
            *sums,
            apart + sum(not reading.feasible for reading in readings),
            self.bound.price.sum(),
        ]
        levels = [self.comm.defer(r.largest, "max") for r in readings if r.largest is not None]
        objective, row_side, first_order, square, size, unmet, prices = self.comm.reduce(
            local, "sum"
        )
        objective += sum(level.value for level in levels)
        error = abs(first_order) + math.sqrt(square * size) + abs(objective - row_side)
        estimate = row_side - first_order
        return _Reading(objective, estimate, error, not unmet, prices, math.sqrt(square))

    def _stiffen(self, now: _Reading, before: _Reading) -> _Reading:
        """Raise the bound's γ while its prices creep upwards, and lower it again when they stop.

        Close to the least feasible bound they have far to go, and each round moves them by only
        γ times a tiny excess. Returns the reading as the new γ would scale it.
        """
        stalled = not now.feasible and now.step > 0.8 * before.step
        creeping = stalled and before.prices < now.prices < 2 * before.prices
        old = self.bound.stiffness
        self.bound.stiffness = min(3 * old, _STIFFEST) if creeping else max(old / 1.5, 1.0)
        return now._replace(step=now.step * math.sqrt(self.bound.stiffness / old))

    def _adapt(self, now: _Reading | None) -> None:
        """Move each γ towards what suits the iterate; or without a reading, set it to that."""
        splitting, error = self.splitting, now.error / now.objective if now else 1.0
        self.bound.mean_price = now.prices / self.columns.stacked.columns.size if now else 0.0
        penalties = splitting.wanted_penalties(min(max(0.1 * math.sqrt(error), 1e-6), 0.02))
        for penalty, root in zip(penalties, splitting.roots if now else [], strict=False):
            limit_change(penalty, root[: len(penalty)], 0.1, 100.0)
        splitting.set_penalties(penalties, self.scale)
        self._anderson.reset(now.step if now else 0.0)

    def _finish(self, last: _Reading, most: float, room: float, taps: Floats) -> bool:
        """Look for a feasible point near y whose objective is at `most` this.

        The cost converges long before feasibility does, because some multipliers move only slowly.
        So this solves a feasibility problem from y: without the cost, its multipliers are zero.
        Alternating projections with a stiff bound are mostly the quickest way, but can stall. So
        every second try is ADMM with a soft one.
        """
        main, rounds = self.splitting, self.rounds
        near = main.around([term.for_finish() for term in main.terms])
        penalties, self._projecting = near.wanted_penalties(1.0), not self._projecting
        if self._projecting:
            np.square(main.roots[0][: len(penalties[0])], out=penalties[0])
            near.mirror, penalties[0] = 0.0, _BOUND_FIRST * penalties[0]
        near.set_penalties(penalties, 1e-12 * self.scale)
        self._anderson.reset(last.step)
        for done in range(
            _CHECK_EVERY, 100 + rounds * (1 if self._projecting else 2), _CHECK_EVERY
        ):
            now = self._rounds(near, rounds + done)
            if now.feasible and now.objective <= most:
                near.update_columns(taps=taps)
                return True
            if now.feasible or now.objective > most + 10 * room:
                break
            self._take(near)
        main.reinstate(self.scale)
        return False
