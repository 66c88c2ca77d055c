"""The centralised H2-optimal controller, against which a small plant's designs are drawn.

It is the LQR, the Kalman filter or the LQG controller, with no limit on locality or horizon.
A design with an observer acts on a prediction of the state, and so does its LQG.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.roots import symmetric_root
from dphi_mpi.problem.settings import Settings

MOST_SIGNALS = 250  # a plant with more states, inputs, measurements or channels gets no reference
MOST_WORK = 4e10  # steps × states³, a few seconds of summing the impulse response
NEGLIGIBLE = 1e-10  # the decay at which that sum ends
NAMES = {"state": "LQR", "full-control": "Kalman filter", "output": "LQG"}
PREDICTOR = "predictor LQG"  # u(t) depends on y up to t − 1 only


class Reference(NamedTuple):
    """The centralised controller's name, its cost in the problem's norm, and its least β over D."""

    name: str
    cost: float
    beta: float


def reference(problem: Problem) -> Reference | None:
    """The figures of the centralised controller for a whole problem.

    None if the plant is large, if Δ has blocks, or if no such controller exists.
    """
    settings = problem.settings
    if settings.uncertainty.blocks or max(map(len, problem.node_of.values())) > MOST_SIGNALS:
        return None
    dense = {name: matrix.toarray() for name, matrix in problem.matrices.items()}
    try:
        with np.errstate(all="raise", under="ignore"):
            figures = _figures(problem, dense, *_closed_loop(settings, dense))
    except (la.LinAlgError, ValueError, FloatingPointError):  # no stabilising Riccati solution
        return None
    if figures is None or not all(0 < figure < math.inf for figure in figures):
        return None
    return Reference(PREDICTOR if settings.has_observer else NAMES[settings.feedback], *figures)


def _gain(a: Floats, b: Floats, q: Floats, r: Floats) -> Floats:
    """F such that u = −F A x is the optimal regulator."""
    p = la.solve_discrete_are(a, b, q, r)
    return np.linalg.solve(r + b.T @ p @ b, b.T @ p)


def _closed_loop(
    settings: Settings, dense: dict[str, Floats]
) -> tuple[Floats, Floats, Floats, Floats]:
    """The state-space matrices from (w, v) to (x, u)."""
    feedback = settings.feedback
    a, b, c = (dense[name] for name in "ABC")
    (n, m), p = b.shape, len(c)
    direct = np.zeros((n + m, n + p))
    if feedback != "full-control":
        k = _gain(a, b, dense["Qx"], dense["Qu"]) @ a
        if feedback == "state":
            return a - b @ k, np.eye(n, n + p), np.vstack([np.eye(n), -k]), direct
    f = _gain(a.T, c.T, dense["Qw"], dense["Qv"]).T
    if feedback == "full-control":
        return a - a @ f @ c, np.hstack([np.eye(n), -a @ f]), np.eye(n + m, n), direct
    if settings.has_observer:  # the state is x and its prediction, on which the input acts
        return (
            np.block([[a, -b @ k], [a @ f @ c, a - b @ k - a @ f @ c]]),
            la.block_diag(np.eye(n), a @ f),
            la.block_diag(np.eye(n), -k),
            direct,
        )
    # The state is x and its prediction. The estimate uses the present y, as tap 0 of uv does.
    estimate = np.hstack([f @ c, np.eye(n) - f @ c])
    update = np.vstack([-b @ k, a - b @ k])
    direct[n:, n:] = -k @ f
    return (
        la.block_diag(a, np.zeros((n, n))) + update @ estimate,
        np.hstack([np.eye(2 * n, n), update @ f]),
        np.vstack([np.eye(n, 2 * n), -k @ estimate]),
        direct,
    )


def _figures(
    problem: Problem, dense: dict[str, Floats], a: Floats, b: Floats, c: Floats, tap: Floats
) -> tuple[float, float] | None:
    """Cost and β from the impulse response; None if that dies out too slowly to sum."""
    radius = abs(np.linalg.eigvals(a)).max()
    if radius >= 1:
        return None
    steps = len(a) + math.ceil(math.log(NEGLIGIBLE) / math.log(max(radius, 0.1)))
    if steps * max(len(a), 100) ** 3 > MOST_WORK:
        return None
    root = {signal: symmetric_root(problem.matrices["Q" + signal]).toarray() for signal in "xuwv"}
    left, right = la.block_diag(root["x"], root["u"]), la.block_diag(root["w"], root["v"])
    reads, enters = np.hstack([dense["Hx"], dense["Hu"]]), np.vstack([dense["Ew"], dense["Ev"]])
    magnitude, sizes, energy = np.zeros((len(reads), len(reads))), np.zeros_like(tap), 0.0
    start = abs(b).max()
    for _ in range(steps + 1):
        weighted = left @ tap @ right
        magnitude += abs(reads @ tap @ enters)
        sizes += abs(weighted)
        energy += (weighted**2).sum()
        if abs(b).max() < NEGLIGIBLE * start:
            break
        tap, b = c @ b, a @ b
    costs = {"h2": energy, "l1": sizes.sum(axis=1), "linf": sizes.sum(axis=0), "max": sizes}
    cost = float(np.max(costs[problem.settings.performance.norm]))
    if problem.settings.uncertainty.criterion == "nu":
        return cost, _largest_cycle_mean(magnitude)
    return cost, float(abs(np.linalg.eigvals(magnitude)).max())


def _largest_cycle_mean(magnitude: Floats) -> float:
    """The largest geometric mean of a cycle's entries, by Karp's theorem."""
    size = len(magnitude)
    with np.errstate(divide="ignore"):
        weight = np.log(magnitude)
    best_walk = np.zeros((size + 1, size))  # the largest log weight, by length and channel
    for length in range(size):
        best_walk[length + 1] = (weight + best_walk[length]).max(axis=1)
    best_walk = best_walk[:, np.isfinite(best_walk[-1])]
    means = (best_walk[-1] - best_walk[:-1]) / np.arange(size, 0, -1)[:, None]
    return math.exp(means.min(axis=0).max(initial=-math.inf))
