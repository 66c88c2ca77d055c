"""What a Φ step returns."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from dphi_mpi.network.group import Network
from dphi_mpi.phi_step.pattern import Pattern
from dphi_mpi.problem.arrays import Floats, Ints, ranges

Cause = Literal["locality", "bound"]
_CAUSES: tuple[Cause, ...] = ("locality", "bound")


@dataclass(frozen=True)
class Failure:
    """No controller: `proved` by a certificate, or else the solver gave up."""

    proved: bool
    node: int  # the label of a node where it shows
    cause: Cause


def first_failure(network: Network, mine: Failure | None) -> Failure | None:
    """One failure for all ranks: a proved one if there is any, at the lowest node."""
    rank = 4 if mine is None else 2 * (not mine.proved) + _CAUSES.index(mine.cause)
    first = int(network.min(rank))
    if first == 4:
        return None
    node = network.min(mine.node if mine is not None and rank == first else np.inf)
    return Failure(first < 2, int(node), _CAUSES[first % 2])


@dataclass(frozen=True)
class Taps:
    """A rank's entries of Φ: a shared base, with some columns replaced."""

    start: Ints  # (columns + 1,) into the base
    base: Floats  # (entries, T + 1)
    replaced: Ints | None = None  # ascending columns
    replacement: Floats | None = None  # their entries, end to end

    def stretches(self, entries: int) -> Iterator[tuple[slice, Floats]]:
        """Whole columns, about so many entries at a time."""
        cuts = np.searchsorted(self.start, np.arange(0, self.start[-1], entries))
        cuts = np.unique(np.append(cuts, len(self.start) - 1))
        used = 0
        for first, last in itertools.pairwise(cuts):
            stretch = slice(self.start[first], self.start[last])
            taps = self.base[stretch]
            if self.replaced is not None and self.replacement is not None:
                low, high = np.searchsorted(self.replaced, [first, last])
                columns = self.replaced[low:high]
                where = ranges(self.start[columns], self.start[columns + 1]) - stretch.start
                taps = taps.copy()
                taps[where] = self.replacement[used : used + len(where)]
                used += len(where)
            yield stretch, taps

    def whole(self) -> Floats:
        return next((taps for _, taps in self.stretches(len(self.base) + 1)), self.base)


@dataclass(frozen=True)
class Response:
    taps: Taps
    cost: float
    magnitude: Floats  # M, on the entries of the step's pattern
    price: Floats | None = None  # the slope of the H2 cost in the log of each entry's weight


class PhiStep(Protocol):
    pattern: Pattern

    def solve(self, scaling: Floats, bound: float, trial: bool = False) -> Response | Failure:
        """The cheapest response whose scaled norm is at most `bound`, which may be infinite.

        A `trial` may be given up, without a proof, if it is much harder than the steps before.
        """

    def measure(self, taps: Floats) -> Response:
        """The cost and magnitude of given taps."""
