"""From the windows to proved figures of the true loop: stability, and the tails beyond them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dphi_mpi.containment.approximate.follower import Followed, Follower, Rule
from dphi_mpi.containment.approximate.impulses import Inputs
from dphi_mpi.containment.approximate.magnitudes import Magnitudes
from dphi_mpi.containment.approximate.recursion import Kind
from dphi_mpi.network.look_ahead import with_maxima
from dphi_mpi.network.reductions import Deferred
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.tolerances import TAIL_ALLOWANCE

_STABILITY_SWEEPS = 3000  # a loop that needs more has ρ(N) too near 1 for a bound worth having


class Figures(NamedTuple):
    """Sums or peaks of the windows' magnitudes, and how far the true ones can be from them."""

    windows: Floats
    tail: Floats

    @property
    def upper(self) -> Floats:
        """A proved upper bound on the true figures."""
        return self.windows + self.tail

    @property
    def lower(self) -> Floats:
        """A proved lower bound on them."""
        return (self.windows - self.tail).clip(0)


class Iteration:
    """The last vector of a search for a tail, which the next search starts from.

    With `settle` off, a search makes one sweep and gives an estimate, not a bound.
    """

    def __init__(self) -> None:
        self.vector: Floats | None = None
        self.settle = True
        self.sweeps = 4  # that the last search took
        self.scale: Deferred | None = None  # the size of its source


class LoopBounds:
    """Bounds on the true loop's magnitudes, once `prove_stable` has held. All calls are collective.

    `dropped` is the matrix N of docs/approximate.md, and `magnitudes` has M₀ for each kind.
    """

    def __init__(self, follower: Follower, rule: Rule, followed: Followed, loss: Floats) -> None:
        self.comm, self.impulses, self.rule = follower.comm, follower.impulses, rule
        self._observer = follower.recursion.chunker.observer
        self.magnitudes = {kind: Magnitudes(follower, followed.magnitudes, kind) for kind in Kind}
        self.dropped, self._units = self.magnitudes[Kind.INTERNAL], self.impulses.units
        self.energy, self.work, self.duration = followed[1:]
        self.loss = loss  # per impulse; `ApproximateContainment` defines it
        self.radius = math.inf  # a proved bound on ρ(N)
        self._positive = np.ones(self._units)  # a vector with Nᵀ p ≤ radius · p
        self._truncation = follower.recursion.stacked.part.problem.truncation
        self._escaping = np.zeros(self.impulses.count)
        self._row_loop_gain = 0.0

    def prove_stable(self, sizes: Floats) -> bool:
        """Look for a p > 0 with Nᵀ p < p, as the limit of p ← sizes + Nᵀ p."""

        def sweeps(vector: Floats) -> Iterator[tuple[Floats, list[float]]]:
            for _ in range(_STABILITY_SWEEPS):
                image = self._through_columns(vector)
                local = (image / vector, (sizes + image - vector) / sizes)
                yield vector, [part.max(initial=0.0) for part in local]
                vector = sizes + image

        for sweep, (vector, (radius, growth)) in enumerate(with_maxima(self.comm, sweeps(sizes))):
            if growth < 0.1:
                self.radius, self._positive = radius, vector
                return not self._truncation or self._count_truncation()
            if not growth < 1e8:
                break
            self._observer.pulse("proof of stability", sweep, None)
        return False

    def _through_columns(self, vector: Floats) -> Floats:
        return self.dropped.column_sums(vector)[: self._units]

    def _on_units(self, vector: Floats) -> Floats:
        return np.concatenate([vector, np.zeros(self.impulses.count - self._units)])

    def _through_rows(self, vector: Floats) -> Floats:
        return self.dropped.row_sums(self._on_units(vector))

    def _supersolution(
        self, through: Callable[[Floats], Floats], source: Floats, unit: Floats, last: Iteration
    ) -> Floats:
        """A p ≥ source + through(p), little above the least one.

        Each sweep overshoots a little, so the inequality comes to hold after finitely many. `unit`
        is a positive vector of the right proportions, and keeps every entry from being zero.
        """
        if not last.settle and last.vector is not None:
            last.vector = source + through(last.vector)
            return last.vector
        overshoot = (1 - self.radius) * min(max(1e-4 / (self.radius or 1), 3e-3), 0.1)
        # Any tiny term will do, so the last search's scale spares a reduction.
        scale = self.comm.defer((source / unit).max(initial=0.0), "max")
        known = last.scale.value if last.scale else 0.0
        source, last.scale = source + 1e-16 * (known or scale.value) * unit, scale

        def sweeps(vector: Floats) -> Iterator[tuple[Floats, list[Any]]]:
            for sweep in itertools.count():
                image = source + through(vector)
                short, loose = (vector < image).any(), (vector > image * (1 + 2 * overshoot)).any()
                yield vector, [short or (loose and sweep < _STABILITY_SWEEPS)]
                vector = image * (1 + overshoot)

        start = source * (1 + overshoot) if last.vector is None else last.vector
        tested = enumerate(with_maxima(self.comm, sweeps(start), last.sweeps), 1)
        while True:
            last.sweeps, (last.vector, (unmet,)) = next(tested)
            if not unmet:
                return last.vector
            if last.sweeps % 16 == 0:
                self._observer.pulse("proof", last.sweeps, None)

    def columns(self, figures: Floats, inputs: Inputs, last: Iteration | None = None) -> Figures:
        """For each input, a norm of its column, given that norm of each impulse's window."""
        tail = self._column_tails(figures, last or Iteration())
        if self._truncation:
            upper = (figures + tail)[: self._units][self.impulses.disturbed]
            tail = tail + self._escaping * self.comm.max(upper.max(initial=0.0))
        return Figures(inputs.of_impulses(figures), inputs.of_impulses(tail))

    def _column_tails(self, figures: Floats, last: Iteration) -> Floats:
        source = figures[: self._units]
        true_units = self._supersolution(self._through_columns, source, self._positive, last)
        return (1 + TAIL_ALLOWANCE) * self.dropped.column_sums(true_units)

    def rows(
        self, kind: Kind, inputs: Inputs, weights: Floats, last: Iteration | None = None
    ) -> Figures:
        """For each owned output of a kind, its sum over the weighted inputs."""
        weights = inputs.on_impulses(weights)
        resumed = self._resumed(weights, last or Iteration())
        if self._truncation:
            peak = self.comm.max(self._row_sums(Kind.PLAIN, weights + resumed).max(initial=0.0))
            injected = self._truncation * peak / (1 - self._row_loop_gain)
            resumed = resumed + (1 + TAIL_ALLOWANCE) * injected * self._from_disturbances
        return Figures(self._row_sums(kind, weights), self._row_sums(kind, resumed))

    def _row_sums(self, kind: Kind, weights: Floats) -> Floats:
        return self.magnitudes[kind].row_sums(weights)

    def _resumed(self, weights: Floats, last: Iteration) -> Floats:
        """The weight on each unit impulse that stands for all that the weighted impulses drop."""
        source, unit = self.dropped.row_sums(weights), 1 / self._positive
        total = self._supersolution(self._through_rows, source, unit, last)
        return (1 + TAIL_ALLOWANCE) * self._on_units(total)

    def _count_truncation(self) -> bool:
        """Whether the loop withstands the part of the hold that was cut off, as a small gain."""
        plain, disturbed = self.magnitudes[Kind.PLAIN], self.impulses.disturbed
        sums = plain.column_sums(np.ones(plain.size))
        sums = self._truncation * (sums + self._column_tails(sums, Iteration()))
        every = self._on_units(disturbed.astype(float))
        self._from_disturbances = every + self._resumed(every, Iteration())
        rows = self._truncation * plain.row_sums(self._from_disturbances)
        local = [part.max(initial=0.0) for part in (sums[: self._units][disturbed], rows)]
        column_gain, self._row_loop_gain = self.comm.reduce(local, "max")
        if not max(column_gain, self._row_loop_gain) < 1:
            return False
        self._escaping = (1 + TAIL_ALLOWANCE) * sums / (1 - column_gain)
        return True

    def norms(
        self,
        norm: str,
        kind: Kind,
        inputs: Inputs,
        weights: Floats | None = None,
        last: Iteration | None = None,
    ) -> Figures:
        """The row sums (l1), column sums (linf) or column peaks of the true magnitudes from some
        inputs to the outputs of a kind. `weights` are on the side that is summed over."""
        magnitudes = self.magnitudes[kind]
        if weights is None:
            weights = np.ones(len(inputs.scale) if norm == "l1" else magnitudes.size)
        if norm == "l1":
            return self.rows(kind, inputs, weights, last)
        reduce = magnitudes.column_sums if norm == "linf" else magnitudes.column_peaks
        return self.columns(reduce(weights), inputs, last)
