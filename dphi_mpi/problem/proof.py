"""The certificate that no local controller exists, or none that meets a bound on β."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dphi_mpi.problem.arrays import Floats, Ints


class Multipliers(NamedTuple):
    """Some entries of a matrix of multipliers, in global indices. Repeated entries add up."""

    node: Ints  # the entry is held by the rank that owns this node
    row: Ints
    column: Ints
    taps: Floats  # (entries, T + 1)

    @classmethod
    def joined(cls, parts: Sequence[Multipliers | None]) -> Multipliers | None:
        """The entries of all parts; None if there is no part."""
        given = [part for part in parts if part is not None]
        return cls(*map(np.concatenate, zip(*given, strict=True))) if given else None


@dataclass(frozen=True)
class Proof:
    """A rank's share of a Farkas certificate, on the plant's own data; docs/proofs.md derives it.

    It weighs the problem's constraints so that their sum is a contradiction. Under full control it
    refers to the transposed problem. None stands for no entries.

    Attributes:
        costates: on A Φx(p) + B Φu(p) = Φx(p + 1). An entry's row is a state, and its column is a
            column of Φ, whose node holds it.
        row_costates: under output feedback, the same for the transposed problem.
        loop: on the taps of G = H Φ E. An entry is held by the node of its column; or of its row,
            where the bound is on row sums at one scaling.
        test_vector: for a bound at every scaling, the weight of each channel that has one. Row
            and column are both that channel, and there is one tap.
    """

    costates: Multipliers | None = None
    row_costates: Multipliers | None = None
    loop: Multipliers | None = None
    test_vector: Multipliers | None = None
