"""A preconditioned limited-memory BFGS descent over the taps and the scaling."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from dphi_mpi.methods.approximate.objective import Evaluation, Point
from dphi_mpi.methods.search.bfgs import CurvaturePair, inverse_hessian_times
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats

_MEMORY = 20
_TRIALS = 7  # of one line search
_LONGEST = 1.0  # the most that one step moves a log of the scaling


class QuasiNewton:
    """Keeps what it has learnt of the curvature from one descent to the next. Collective."""

    def __init__(self, comm: Communicator, precondition: Callable[[Floats], Floats]) -> None:
        self._comm, self._precondition = comm, precondition
        self._pairs: deque[CurvaturePair] = deque(maxlen=_MEMORY)
        self._length = 0.5  # of a step in the taps, relative to the preconditioner's

    def forget(self) -> None:
        """Drop the curvature, and go on with short steps."""
        self._pairs.clear()
        self._length /= 4

    def descend(
        self,
        objective: Callable[[Point], Evaluation],
        point: Point,
        now: Evaluation,
        scaling_step: Floats,
        steps: int,
        settled: float,
    ) -> tuple[Point, Evaluation]:
        """At most so many steps from `point`, whose evaluation `now` must be the latest.

        `scaling_step` is a guess at the inverse curvature in each log v; zero holds it fixed. The
        descent ends early once three steps together gain less than `settled`.
        """
        comm, shape, cut = self._comm, point.taps.shape, point.taps.size
        free: Floats = np.concatenate([np.ones(cut), scaling_step > 0])

        def first_guess(vector: Floats) -> Floats:
            in_taps = self._precondition(vector[:cut].reshape(shape)).ravel()
            return np.concatenate([self._length * in_taps, scaling_step * vector[cut:]])

        slope, values = free * np.concatenate(now.slope(), axis=None), [now.value]
        for _ in range(steps):
            move = -free * inverse_hessian_times(comm, self._pairs, slope, first_guess)
            move /= max(1.0, comm.max(abs(move[cut:]).max(initial=0.0)) / _LONGEST)
            step = Point(move[:cut].reshape(shape), move[cut:])
            if 0 <= (gain := -comm.sum(slope @ move)) < settled / 10:
                break
            found = _line_search(objective, point, now.value, step, gain)
            if found is None:
                if not self._pairs:
                    break
                self.forget()
                continue
            share, point, now = found
            values.append(now.value)
            if len(values) > steps or (len(values) > 3 and values[-4] - now.value < settled):
                break
            before, slope = slope, free * np.concatenate(now.slope(), axis=None)
            self._learn(share * move, slope - before, shape)
        return point, now

    def _learn(self, move: Floats, change: Floats, shape: tuple[int, ...]) -> None:
        cut = math.prod(shape)
        preconditioned = self._precondition(change[:cut].reshape(shape)).ravel()
        local = [move @ change, change[:cut] @ preconditioned]
        curvature, square = self._comm.reduce(local, "sum")
        if curvature > 0 and square > 0:
            self._pairs.append(CurvaturePair(move, change, curvature))
            self._length = float(np.clip(curvature / square, self._length / 10, 4 * self._length))


def _line_search(
    objective: Callable[[Point], Evaluation], point: Point, value: float, step: Point, gain: float
) -> tuple[float, Point, Evaluation] | None:
    """The first share of a step that lowers the objective enough. `gain` is minus its slope."""
    share = 1.0
    for _ in range(_TRIALS if gain > 0 else 0):
        trial = Point(*(here + share * move for here, move in zip(point, step, strict=True)))
        found = objective(trial)
        if found.value <= value - 1e-3 * share * gain:
            return share, trial, found
        rise = found.value - value + share * gain  # above the tangent; fit a parabola through it
        share *= min(max(share * gain / (2 * rise), 0.1), 0.5) if math.isfinite(rise) else 0.25
    return None
