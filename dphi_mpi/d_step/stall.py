"""When to stop an iteration over scalings."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dphi_mpi.d_step.scaled_norm import Scaled, ScaledNorm
from dphi_mpi.network.reductions import Deferred
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.tolerances import SCALING_SPREAD


class _Note(NamedTuple):
    """A scaling whose figures over all ranks are not yet known."""

    rounds: int
    scaling: Floats
    ratios: Floats
    maxima: Deferred  # β, the largest entry, and minus the smallest
    tight: Deferred  # how many channels attain the last β that was known


class _Mark(NamedTuple):
    """β after so many rounds, and how many channels attain it."""

    rounds: int
    beta: float
    tight: Deferred


class StallDetector:
    """Keeps the best scaling of an iteration, and tells when the iteration has stalled.

    That is when the last half of its rounds gained less than the tolerance, after at least
    `patience` rounds. On a uniform chain β stands still while the effect of the ends travels
    inwards, so it also counts as progress if fewer channels attain β than before.

    The iteration takes `note` of several scalings, and `stalled` judges them by one reduction.
    `peak` is the largest entry of the last of them. All calls are collective.
    """

    def __init__(
        self, scaled_norm: ScaledNorm, start: Scaled, patience: int = 16, limit: float = math.inf
    ) -> None:
        self._scaled_norm, self._patience = scaled_norm, patience
        self._limit = min(limit, scaled_norm.max_rounds)
        self.best, self.peak = Scaled(start.scaling.copy(), start.beta), 1.0
        self._latest = start.beta
        self._notes: list[_Note] = []
        self._marks: list[_Mark] = []

    def note(self, rounds: int, scaling: Floats) -> None:
        """Keep the scaling after so many rounds. Entries below SCALING_SPREAD are first raised."""
        scaled_norm = self._scaled_norm
        ratios = scaled_norm.ratios(np.maximum(scaling, SCALING_SPREAD, out=scaling))
        mine = scaling[: scaled_norm.owned]
        local = [ratios.max(initial=0.0), mine.max(initial=0.0), -mine.min(initial=np.inf)]
        maxima, tight = scaled_norm.comm.defer(local, "max"), self._attaining(ratios, self._latest)
        self._notes.append(_Note(rounds, scaling.copy(), ratios, maxima, tight))

    def stalled(self, enough: Callable[[int], bool] = lambda rounds: False) -> bool:
        """Judge the notes in turn, until one ends the iteration; and say whether one did.

        `enough` is asked after each, with its rounds, and may end the iteration too.
        """
        notes, self._notes = self._notes, []
        known, self.peak = self._latest, float(notes[-1].maxima.values[1])
        self._scaled_norm.observer.pulse("D step", notes[-1].rounds, None)
        return any(self._ends(note, known) or enough(note.rounds) for note in notes)

    def _attaining(self, ratios: Floats, beta: float) -> Deferred:
        level = beta * (1 - self._scaled_norm.tolerance)
        return self._scaled_norm.comm.defer(np.count_nonzero(ratios >= level), "sum")

    def _ends(self, note: _Note, known: float) -> bool:
        """Whether the iteration had stalled at this note. `known` is the β that it counted at."""
        scaled_norm, tolerance = self._scaled_norm, self._scaled_norm.tolerance
        beta, peak, minus_least = note.maxima.values.tolist()
        if beta < self.best.beta:
            found = Scaled(note.scaling / peak, beta)
            if -minus_least < SCALING_SPREAD * peak / 2:  # the largest entry has grown meanwhile
                found = scaled_norm.at(found.scaling.clip(SCALING_SPREAD))
            self.best = min(self.best, found, key=lambda scaled: scaled.beta)
        unmoved = abs(beta - known) <= tolerance * beta / 20
        tight = note.tight if unmoved else self._attaining(note.ratios, beta)
        self._latest, marks = beta, self._marks
        marks.append(_Mark(note.rounds, beta, tight))
        while len(marks) > 1 and marks[1].rounds <= note.rounds // 2:
            del marks[0]
        if note.rounds >= self._limit or not beta > 0:
            return True
        window = [mark.beta for mark in marks]
        still = note.rounds >= self._patience and max(window) - min(window) <= tolerance * beta
        return still and tight.value >= 0.99 * marks[0].tight.value
