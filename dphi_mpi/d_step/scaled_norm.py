"""The scaled norm of one magnitude matrix as a function of the scaling."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dphi_mpi.kernels.scaling import channel_norms
from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.design import Observer
from dphi_mpi.problem.settings import Solver

SPREAD = 1e-12  # no entry of a scaling is less than this times the largest


class Scaled(NamedTuple):
    """A scaling, and the norm that it achieves: always recomputed, never estimated."""

    scaling: Floats
    beta: float


class ScaledNorm:
    """The map F from a scaling v to its lines' unscaled norms, the worst line in each block.

    F is monotone and homogeneous, and the scaled norm is the largest F(v) / v.
    """

    def __init__(
        self, layout: MagnitudeLayout, magnitude: Floats, settings: Solver, observer: Observer
    ) -> None:
        self.layout, self.magnitude, self.observer = layout, magnitude, observer
        self.comm, self.halo, self.owned = layout.comm, layout.halo, layout.halo.owned
        self.tolerance, self.max_rounds = settings.scaling_tolerance, settings.max_rounds
        self.leeway = 0.0  # how much β may be given up to stay near the last scaling
        self.largest = layout.criterion == "nu"
        self._blocks = not np.array_equal(layout.own, np.arange(self.owned))
        self._lines = np.empty(len(layout.own))

    def image(self, scaling: Floats) -> Floats:
        """F(v) in the owned slots; valid until the next call."""
        layout = self.layout
        channel_norms(
            layout.start, layout.other, self.magnitude, scaling, self.largest, self._lines
        )
        if not self._blocks:
            return self._lines
        image = np.zeros(self.owned)
        np.maximum.at(image, layout.own, self._lines)
        return image

    def at(self, scaling: Floats) -> Scaled:
        return Scaled(scaling, self.layout.norm(self.magnitude, scaling))

    def bounded(self, scaling: Floats) -> Floats:
        """In place: the largest entry 1, and none below SPREAD."""
        scaling /= self.comm.max(scaling[: self.owned].max(initial=0.0)) or 1.0
        return np.maximum(scaling, SPREAD, out=scaling)

    def exceeds(self, level: float, scaling: Floats) -> bool:
        """Whether some lines have F(v) ≥ level · v by themselves, so that no scaling is better."""
        kept = scaling.copy()
        mine = kept[: self.owned]
        for _ in range(self.max_rounds):
            slack = (self.image(kept) < level * mine) & (mine > 0)
            mine[slack] = 0
            dropped, left = self.comm.reduce([slack.any(), mine.any()], "max")
            if not (dropped and left):
                return bool(left)
            self.halo.spread(kept)
        return False


class StallDetector:
    """Keeps the best scaling of an iteration, and tells when the iteration has stalled.

    That is when the last half of its rounds gained less than the tolerance. On a uniform chain
    the norm stands still while the ends make themselves felt, so it also counts as progress if
    the tight lines grow fewer.
    """

    def __init__(
        self, scaled_norm: ScaledNorm, start: Floats, patience: int = 16, limit: float = math.inf
    ) -> None:
        self._scaled_norm, self._patience = scaled_norm, patience
        self._limit = min(limit, scaled_norm.max_rounds)
        self.latest, self.recent_gain = math.inf, 0.0  # β, and its relative fall in the last half
        self.best = scaled_norm.at(start.copy())
        self._marks: list[tuple[int, float, float]] = []

    def stalled(self, rounds: int, scaling: Floats) -> bool:
        scaled_norm = self._scaled_norm
        norms = scaled_norm.layout.norms(scaled_norm.magnitude, scaling)
        beta = scaled_norm.comm.max(norms.max(initial=0.0))
        tight = scaled_norm.comm.sum(np.count_nonzero(norms >= beta * (1 - scaled_norm.tolerance)))
        scaled_norm.observer.pulse("D step", rounds, None)
        if beta < self.best.beta:
            self.best = Scaled(scaling.copy(), beta)
        self._marks.append((rounds, beta, tight))
        while len(self._marks) > 1 and self._marks[1][0] <= rounds // 2:
            del self._marks[0]
        window = [mark[1] for mark in self._marks]
        self.latest, self.recent_gain = beta, 1 - beta / (window[0] or 1.0)
        still = max(window) - min(window) <= scaled_norm.tolerance * beta
        settled = still and tight >= 0.99 * self._marks[0][2] and rounds >= self._patience
        return settled or rounds >= self._limit or not beta > 0
