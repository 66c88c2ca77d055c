"""One column's achievability equations, on the plant's own data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dphi_mpi.problem.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Patch:
    """The equations [A B] φ(p) = x(p + 1) of one column; `kernels.costates` has them in full."""

    plant: Floats  # [A B] on the patch's signals: the rows of its states, then those just outside
    row: Ints  # the local state whose equation each row is
    states: int  # how many of the signals are states; they come first
    allowed: Bools  # (signals, T + 1): whether locality lets an entry be non-zero
    unit: Floats  # the size at which each signal costs 1

    @cached_property
    def row_size(self) -> Floats:
        """Each equation's largest coefficient, with the signals in their `unit`."""
        size = abs(self.plant * self.unit).max(axis=1, initial=0)
        size[: self.states] = np.maximum(size[: self.states], self.unit[: self.states])
        return np.where(size > 0, size, 1.0)
