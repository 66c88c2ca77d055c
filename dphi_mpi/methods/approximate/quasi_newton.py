"""A preconditioned limited-memory BFGS descent over the taps and the scaling."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from dphi_mpi.methods.approximate.local_design import LocalDesign
from dphi_mpi.methods.approximate.objective import Evaluation, Point
from dphi_mpi.methods.search.bfgs import inverse_hessian_times
from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats

_MEMORY = 12
_REFRESH = 4  # steps between two estimates of the curvature
_TRIALS = 7  # of one line search
_LONGEST = 1.0  # the most that one step moves a log of the scaling


class QuasiNewton:
    """Remembers the curvature that it meets, until told to forget it. Collective."""

    def __init__(self, comm: Communicator, design: LocalDesign) -> None:
        self._comm, self._design = comm, design
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)

    def forget(self) -> None:
        """Drop what has been learnt of the curvature."""
        self._pairs.clear()

    def descend(
        self,
        objective: Callable[[Point], Evaluation],
        point: Point,
        now: Evaluation,
        fixed_scaling: bool,
        steps: int,
        settled: float,
    ) -> tuple[Point, Evaluation]:
        """At most so many steps from `point`, whose evaluation `now` must be the latest.

        The descent ends early once three steps together gain less than `settled`.
        """
        comm, shape, cut = self._comm, point.taps.shape, point.taps.size

        def flat_slope() -> Floats:
            in_taps, in_scaling = now.slope()
            return np.concatenate([in_taps.ravel(), in_scaling * (not fixed_scaling)])

        def first_guess(vector: Floats) -> Floats:
            in_taps = self._design.precondition(curvature.in_taps, vector[:cut].reshape(shape))
            in_scaling = vector[cut:] / curvature.in_scaling.clip(1e-300)
            return np.concatenate([in_taps.ravel(), in_scaling])

        slope, curvature, values = flat_slope(), now.curvature(), [now.value]
        for _ in range(steps):
            move = -inverse_hessian_times(comm, self._pairs, slope, first_guess)
            fall = comm.defer(-slope @ move, "sum")
            excess = max(1.0, comm.max(abs(move[cut:]).max(initial=0.0)) / _LONGEST)
            move /= excess
            if 0 <= (gain := fall.value / excess) < settled / 10:
                break
            step = Point(move[:cut].reshape(shape), move[cut:])
            if (found := _line_search(objective, point, now.value, step, gain)) is None:
                if not self._pairs:
                    break
                self.forget()
                continue
            share, point, now = found
            values.append(now.value)
            if len(values) > steps or (len(values) > 3 and values[-4] - now.value < settled):
                break
            before, slope = slope, flat_slope()
            if len(values) % _REFRESH == 1:
                curvature = now.curvature()
            self._pairs.append((share * move, slope - before))
        return point, now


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
