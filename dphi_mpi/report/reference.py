"""The cost and β of the centralised controller, against which small plants' designs are drawn."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from dphi_mpi.control.central import MOST_SIGNALS, CentralLoop, central_loop
from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.model import Problem
from dphi_mpi.problem.roots import symmetric_root
from dphi_mpi.results.verdict import central_name

MOST_WORK = 4e10  # steps × states³, a few seconds of summing the impulse response
NEGLIGIBLE = 1e-10  # the decay at which that sum ends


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
    if (loop := central_loop(problem)) is None:
        return None
    try:
        with np.errstate(all="raise", under="ignore"):
            figures = _figures(problem, loop)
    except (la.LinAlgError, ValueError, FloatingPointError):
        return None
    if figures is None or not all(0 < figure < math.inf for figure in figures):
        return None
    return Reference(central_name(settings), *figures)


def _figures(problem: Problem, loop: CentralLoop) -> tuple[float, float] | None:
    """Cost and β from the impulse response; None if that dies out too slowly to sum."""
    a, b, c, tap = loop.a, loop.b, loop.c, loop.d
    dense = {name: problem.matrices[name].toarray() for name in ("Hx", "Hu", "Ew", "Ev")}
    radius = abs(np.linalg.eigvals(a)).max()
    if radius >= 1:
        return None
    steps = len(a) + math.ceil(math.log(NEGLIGIBLE) / math.log(max(radius, 0.1)))
    if steps * max(len(a), 100) ** 3 > MOST_WORK:
        return None
    root = {signal: symmetric_root(problem.matrices["Q" + signal]).toarray() for signal in "xuwv"}
    left, right = la.block_diag(root["x"], root["u"]), la.block_diag(root["w"], root["v"])
    reads, enters = np.hstack([dense["Hx"], dense["Hu"]]), np.vstack([dense["Ew"], dense["Ev"]])
    magnitude, sizes = np.zeros((len(reads), len(reads))), np.zeros_like(tap)
    start = abs(b).max()
    for _ in range(steps + 1):
        magnitude += abs(reads @ tap @ enters)
        sizes += abs(left @ tap @ right)
        if abs(b).max() < NEGLIGIBLE * start:
            break
        tap, b = c @ b, a @ b
    costs = {"h2": loop.cost, "l1": sizes.sum(axis=1), "linf": sizes.sum(axis=0), "max": sizes}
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
