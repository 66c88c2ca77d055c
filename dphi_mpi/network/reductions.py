"""Several reductions in one MPI call.

On a large machine a reduction costs its latency, however few numbers it carries. So sums and maxima
that are not needed at once wait, and travel together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dphi_mpi.problem.arrays import Floats

Operation = Literal["sum", "max", "min"]


class Deferred:
    """A reduction that may not have happened yet.

    Reading its result can make it happen, so all ranks must read it at the same point, or none.
    """

    def __init__(
        self, mine: ArrayLike | Sequence[Any], operation: Operation, settle: Callable[[], None]
    ) -> None:
        self.summed, self._sign = operation == "sum", -1.0 if operation == "min" else 1.0
        self.numbers = self._sign * np.array(mine, np.float64, ndmin=1)  # a minimum is a maximum
        if not self.summed:  # MPI leaves a maximum undefined on NaN, and ranks would then disagree
            self.numbers[np.isnan(self.numbers)] = np.inf
        self.settled, self._settle = False, settle

    @property
    def values(self) -> Floats:
        """The results over all ranks."""
        if not self.settled:
            self._settle()
        return self._sign * self.numbers

    @property
    def value(self) -> float:
        """The result, where it is one number."""
        return float(self.values[0])


class Reducer:
    """Makes the MPI call on an mpi4py communicator, or with `None` on a single rank."""

    def __init__(self, communicator: Any) -> None:
        self._communicator = communicator

    def settle(self, waiting: list[Deferred], flags: tuple[bool, bool]) -> tuple[bool, bool]:
        """Give each its result, and return whether each flag is set on any rank. Collective."""
        for each in waiting:
            each.settled = True
        if self._communicator is None:
            return flags
        sums = [each.numbers for each in waiting if each.summed]
        maxima = [each.numbers for each in waiting if not each.summed]
        (maxima or sums).append(raised := np.array(flags, np.float64))
        for parts, result in zip((sums, maxima), self._reduced(sums, maxima), strict=True):
            first = 0
            for part in parts:
                part[:] = result[first : (first := first + len(part))]
        return bool(raised[0]), bool(raised[1])

    def _reduced(self, sums: list[Floats], maxima: list[Floats]) -> tuple[Floats, Floats]:
        """The sums end to end, and likewise the maxima."""
        from mpi4py import MPI

        if not (sums and maxima):
            mine = np.concatenate(sums or maxima)
            result = np.empty_like(mine)
            self._communicator.Allreduce(mine, result, MPI.SUM if sums else MPI.MAX)
            return result, result
        real, imaginary = np.concatenate(sums), np.concatenate(maxima)
        pairs, found = np.zeros((2, max(len(real), len(imaginary))), np.complex128)
        pairs.real[: len(real)], pairs.imag[: len(imaginary)] = real, imaginary
        self._communicator.Allreduce(pairs, found, _sum_and_maximum())
        return found.real, found.imag


@cache
def _sum_and_maximum() -> Any:
    """The MPI operation on pairs that adds their first members and keeps the larger second one.

    A pair is sent as a complex number, since MPI may cut a buffer between any two of its items.
    """
    from mpi4py import MPI

    def combine(theirs: Any, mine: Any, _datatype: Any) -> None:
        given, kept = (np.frombuffer(buffer, np.float64) for buffer in (theirs, mine))
        with np.errstate(all="ignore"):
            kept[::2] += given[::2]
        np.maximum(kept[1::2], given[1::2], out=kept[1::2])

    return MPI.Op.Create(combine, commute=True)
