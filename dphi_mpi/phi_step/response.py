"""What a Φ step returns."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.phi_step.magnitude_layout import MagnitudeLayout
from dphi_mpi.problem.arrays import Floats, Ints, ranges
from dphi_mpi.problem.proof import Proof
from dphi_mpi.problem.refusal import Cause, Refusal


def first_refusal(comm: Communicator, mine: Refusal | None) -> Refusal | None:
    """One refusal for all ranks: a proved one if there is any, at the lowest node. Collective.

    If it has a proof, that is the share of the rank that found it; the others' shares are empty.
    """
    kinds = [(cause, proved) for proved in (True, False) for cause in Cause]
    kind = len(kinds) if mine is None else kinds.index((mine.cause, mine.proved))
    first = int(comm.min(kind))
    if first == len(kinds):
        return None
    node = comm.min(mine.nodes[0] if mine is not None and kind == first else np.inf)
    chosen = mine if mine is not None and kind == first and mine.nodes[0] == node else None
    proof = chosen.proof if chosen else None
    flags = comm.defer([proof is not None, chosen is not None and chosen.by_library], "max")
    residual = comm.min(chosen.residual if chosen else np.inf)
    has_proof, by_library = map(bool, flags.values)
    if has_proof:
        proof = proof or Proof()
    details: dict[str, Any] = {"proof": proof, "by_library": by_library, "residual": residual}
    return Refusal(*kinds[first], (int(node),), **details)


@dataclass(frozen=True)
class Taps:
    """A rank's entries of Φ: a base that many iterates share, with some columns replaced.

    Few columns differ from the unconstrained ones, so an iterate takes little memory of its own.
    """

    start: Ints  # (columns + 1,) into the base
    base: Floats  # (entries, T + 1)
    replaced: Ints | None = None  # ascending columns
    replacement: Floats | None = None  # their entries, end to end

    def stretches(self, entries: int) -> Iterator[tuple[slice, Floats]]:
        """Yield (range of entries, their taps), in whole columns of about `entries` in all."""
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
        """All of the rank's taps, as (entries, T + 1)."""
        return next((taps for _, taps in self.stretches(len(self.base) + 1)), self.base)


@dataclass(frozen=True)
class Response:
    """A controller's taps, with the cost and the magnitude matrix of the loop that they close."""

    taps: Taps
    cost: float
    magnitude: Any  # M: on the entries of the step's layout, or as the bounds of a proof
    price: Floats | None = None  # the slope of the H2 cost in the log of each entry's weight
    least_cost: float | None = None  # a dual bound on the cost of every response within the bound


class PhiStep(Protocol):
    """The Φ step: the cheapest achievable taps under a bound on ‖D M D⁻¹‖."""

    layout: MagnitudeLayout

    def solve(self, scaling: Floats, bound: float, trial: bool = False) -> Response | Refusal:
        """The cheapest response whose scaled norm is at most `bound`, which may be infinite.

        A `trial` may be given up, without a proof, if it is much harder than the steps before.
        """

    def measure(self, taps: Floats) -> Response:
        """The cost and magnitude of given taps."""
