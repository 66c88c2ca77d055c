"""When to stop an iteration over scalings."""

from __future__ import annotations

import math

import numpy as np

from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm
from dphi_mpi.problem.arrays import Floats


class StallDetector:
    """Keeps the best scaling of an iteration, and tells when the iteration has stalled.

    That is when the last half of its rounds gained less than the tolerance, after at least
    `patience` rounds. On a uniform chain β stands still while the effect of the ends travels
    inwards, so it also counts as progress if fewer channels attain β than before.
    """

    def __init__(
        self, scaled_norm: ScaledNorm, start: Floats, patience: int = 16, limit: float = math.inf
    ) -> None:
        self._scaled_norm, self._patience = scaled_norm, patience
        self._limit = min(limit, scaled_norm.max_rounds)
        self.latest, self.recent_gain = math.inf, 0.0  # β, and its relative fall in the last half
        self.best = scaled_norm.at(start.copy())
        self._marks: list[tuple[int, float, float]] = []  # rounds, β, and the channels at β

    def stalled(self, rounds: int, scaling: Floats) -> bool:
        """Take note of the scaling after so many rounds, and say whether to stop. Collective."""
        scaled_norm = self._scaled_norm
        ratios, tolerance = scaled_norm.ratios(scaling), scaled_norm.tolerance
        beta = scaled_norm.comm.max(ratios.max(initial=0.0))
        tight = scaled_norm.comm.sum(np.count_nonzero(ratios >= beta * (1 - tolerance)))
        scaled_norm.observer.pulse("D step", rounds, None)
        if beta < self.best.beta:
            self.best = Scaled(scaling.copy(), beta)
        self._marks.append((rounds, beta, tight))
        while len(self._marks) > 1 and self._marks[1][0] <= rounds // 2:
            del self._marks[0]
        window = [mark[1] for mark in self._marks]
        self.latest, self.recent_gain = beta, 1 - beta / (window[0] or 1.0)
        still = max(window) - min(window) <= tolerance * beta
        settled = still and tight >= 0.99 * self._marks[0][2] and rounds >= self._patience
        return settled or rounds >= self._limit or not beta > 0
