"""An iteration that is tested after every step, though the ranks agree only now and then."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats

T = TypeVar("T")
_FURTHEST = 16


def with_maxima(
    comm: Communicator, steps: Iterator[tuple[T, Sequence[Any]]], expected: int = 1
) -> Iterator[tuple[T, Floats]]:
    """Each step's result, with the maxima over all ranks of its figures. Collective.

    It runs some steps ahead, which share one reduction: at first the `expected` number, and then
    half as many as have been taken. So a step must not depend on the maxima, nor change an
    earlier result.
    """
    taken, ahead = 0, expected
    while True:
        some = islice(steps, min(ahead, _FURTHEST))
        if not (batch := [(result, comm.defer(mine, "max")) for result, mine in some]):
            return
        for result, maxima in batch:
            yield result, maxima.values
        taken += len(batch)
        ahead = max(2, taken // 2)
