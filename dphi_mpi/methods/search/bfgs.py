"""The limited-memory BFGS approximation of an inverse Hessian, on vectors spread over the ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats


class CurvaturePair(NamedTuple):
    """One step of a descent, and the change of slope along it."""

    move: Floats
    change: Floats
    curvature: float  # move · change, over all ranks; positive


def inverse_hessian_times(
    comm: Communicator,
    pairs: Sequence[tuple[Floats, Floats]],
    vector: Floats,
    first_guess: Callable[[Floats], Floats],
) -> Floats:
    """A first guess at the inverse Hessian, corrected by the pairs, times a vector. Collective.

    A pair is a move and the change of slope along it. One with no positive curvature is left out.
    """
    if not pairs:
        return first_guess(vector)
    moves, changes = [move for move, _ in pairs], [change for _, change in pairs]
    rows, columns = np.triu_indices(len(pairs))
    local = [moves[i] @ changes[k] for i, k in zip(rows, columns, strict=True)]
    upper, crossed = comm.defer(local, "sum"), np.zeros((len(pairs), len(pairs)))
    along_moves = comm.reduce([move @ vector for move in moves], "sum")
    crossed[rows, columns] = upper.values
    kept = np.flatnonzero(crossed.diagonal() > 0)
    moves, changes = [moves[k] for k in kept], [changes[k] for k in kept]
    crossed = crossed[np.ix_(kept, kept)]
    amounts = first_loop(crossed, along_moves[kept])
    guess = first_guess(vector - combined(amounts, changes))
    along_changes = comm.reduce([change @ guess for change in changes], "sum")
    return guess + combined(second_loop(crossed, amounts, along_changes), moves)


def first_loop(crossed: Floats, along_moves: Floats) -> Floats:
    """How much of each change the two-loop recursion takes from a vector.

    Both loops work on inner products alone, so that they need no reduction for each pair.
    crossed[i, k] is move i · change k, for i ≤ k, and `along_moves` each move · the vector.
    """
    amounts = np.zeros(len(crossed))
    for k in reversed(range(len(crossed))):
        amounts[k] = (along_moves[k] - crossed[k, k + 1 :] @ amounts[k + 1 :]) / crossed[k, k]
    return amounts


def second_loop(crossed: Floats, amounts: Floats, along_changes: Floats) -> Floats:
    """How much of each move it adds to the first guess, given each change · that guess."""
    added = np.zeros(len(crossed))
    for k in range(len(crossed)):
        added[k] = amounts[k] - (along_changes[k] + added[:k] @ crossed[:k, k]) / crossed[k, k]
    return added


def combined(amounts: Floats, vectors: Sequence[Floats]) -> Floats | float:
    """The sum of the vectors, each times its amount."""
    return sum((amount * vector for amount, vector in zip(amounts, vectors, strict=True)), 0.0)
