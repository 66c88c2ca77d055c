"""Summing the series b + N b + N² b + … of a non-negative matrix N that is spread over ranks."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.results.verify.view import largest

Operator = Callable[[Floats], Floats]
RESTART = 40  # GMRES's steps per cycle
_CYCLES = 300  # the most cycles of `upper_sum`
_SLACK = 1e-10  # η in `upper_sum`: far above rounding error, and far below 1 − ρ(N)
_FLOOR = 1e-30  # no entry of b counts as less than this times the largest


class NoBoundError(Exception):
    """Raised on all ranks at once if a series diverges, or cannot be shown to converge."""


def upper_sum(loop: Operator, constant: Floats, comm: Communicator) -> Floats:
    """An upper bound on (I − N)⁻¹ b, for N = `loop` and b = `constant` ≥ 0. Collective.

    It solves x = b + (N + η I) x until each equation holds to η x / 2. Then x > b + N x ≥ 0 in
    every entry, however x was found, which proves ρ(N) < 1 and the bound. Each entry exceeds the
    true one by about η / (1 − ρ(N)) of itself, whatever the spread of their sizes.
    """
    peak = comm.max(largest(constant))
    if peak == 0:
        return constant
    x = least = constant = np.maximum(constant, _FLOOR * peak)
    for cycle in range(_CYCLES):
        for _ in range(RESTART):
            error = constant + loop(x) - (1 - _SLACK) * x
            worst = comm.max(largest(error / x))
            if worst <= _SLACK / 2:
                return x
            if worst == math.inf:
                raise NoBoundError
            x, unit = x + error, x
        if cycle == 0:
            least = x  # a partial sum, so the solution is no less

        def scaled(change: Floats, unit: Floats = unit) -> Floats:
            return (1 - _SLACK) * change - loop(change * unit) / unit

        if not comm.max(largest(x)) < 1e100 * peak:
            raise NoBoundError
        x = unit * (1 + gmres(scaled, error / unit, comm))
        below = np.maximum(-x, 0)
        if comm.any(below.any()) and not comm.any((loop(below) < below).any()):
            raise NoBoundError  # N y ≥ y for some y ≥ 0, so ρ(N) ≥ 1
        x = np.maximum(x, least)
    raise NoBoundError


def gmres(apply: Operator, target: Floats, comm: Communicator) -> Floats:
    """One cycle of GMRES for apply(x) = target, from zero."""
    basis, projected = np.zeros((RESTART + 1, len(target))), np.zeros((RESTART + 1, RESTART))
    length = math.sqrt(comm.sum(np.square(target).sum()))
    basis[0] = target / (length or 1)
    for step in range(RESTART):
        vector = apply(basis[step])
        for _ in range(2):
            overlap = comm.reduce(basis[: step + 1] @ vector, "sum")
            vector = vector - overlap @ basis[: step + 1]
            projected[: step + 1, step] += overlap
        projected[step + 1, step] = rest = math.sqrt(comm.sum(np.square(vector).sum()))
        if rest < 1e-14:
            break
        basis[step + 1] = vector / rest
    return np.linalg.lstsq(projected, np.eye(RESTART + 1)[0] * length)[0] @ basis[:-1]
