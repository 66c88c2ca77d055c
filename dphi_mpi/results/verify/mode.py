"""The check of a stored mode that rules out a controller, on the stored plant."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.diagnosis import Obstacle
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.tolerances import FIXED_MODE
from dphi_mpi.results.summary import StoredMode


def mode_fault(problem: Problem, mode: StoredMode, cause: str | None) -> str | None:
    """Why the mode does not prove this cause of infeasibility, or None if it does.

    Each sum in wᵀ[A − λI, B] must cancel to rounding error; for an unseen mode, in wᵀ[Aᵀ − λI, Cᵀ].
    """
    a, b, settings = problem.matrices["A"], problem.matrices["B"], problem.settings
    if mode.unseen:
        a, b = a.T, problem.matrices["C"].T
    if settings.feedback == ("state" if mode.unseen else "full-control"):
        return f"with feedback: {settings.feedback}, this mode is no obstacle"
    if len(mode.states) != len(mode.vector) or not all(0 <= k < a.shape[0] for k in mode.states):
        return "the mode does not fit the plant's states"
    value, w = complex(*mode.eigenvalue), np.zeros(a.shape[0], complex)
    w[mode.states] = [complex(*entry) for entry in mode.vector]
    plant, shifted = sp.hstack([a, b]), np.pad(value * w, (0, b.shape[1]))
    residual, size = abs(w @ plant - shifted), abs(w) @ abs(plant) + abs(shifted)
    # The factor allows for a different order of the sums.
    if not (w.any() and (residual <= 2 * FIXED_MODE * size).all()):
        return "the stored vector is not that of a mode which no controller moves"
    if cause == Obstacle.STUCK_MODE:
        holds = 0 < abs(value) < 1 and not settings.approximate
    else:
        unstable = Obstacle.UNDETECTABLE if mode.unseen else Obstacle.UNSTABILISABLE
        holds = cause == unstable and abs(value) >= 1 - FIXED_MODE
    return None if holds else f"a mode with |λ| = {abs(value):.6g} does not show the cause {cause}"
