"""The limited-memory BFGS approximation of an inverse Hessian, on vectors spread over the ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats


class CurvaturePair(NamedTuple):
    """One step of a descent, and the change of slope along it."""

    move: Floats
    change: Floats
    curvature: float  # move · change, over all ranks; positive


def inverse_hessian_times(
    comm: Communicator,
    pairs: Sequence[CurvaturePair],
    vector: Floats,
    first_guess: Callable[[Floats], Floats],
) -> Floats:
    """The two-loop recursion, which corrects a first guess at the inverse Hessian. Collective."""
    amounts = []
    for move, change, curvature in reversed(pairs):
        amounts.append(comm.sum(move @ vector) / curvature)
        vector = vector - amounts[-1] * change
    vector = first_guess(vector)
    for (move, change, curvature), amount in zip(pairs, reversed(amounts), strict=True):
        vector += (amount - comm.sum(change @ vector) / curvature) * move
    return vector
